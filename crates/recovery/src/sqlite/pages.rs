//! Reads rows from the pages of an SQLite file that uses auto-vacuum, trusting no byte of it.
//!
//! The layout is that of <https://www.sqlite.org/fileformat2.html>. Each page is read for itself, so
//! a damaged one costs only what it held.

use std::collections::HashSet;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rusqlite::types::Value;

/// SQLite's default, which hookspan never changes. The header that would say so may be the damaged page.
const SIZE: usize = 4096;

const INDEX_INTERIOR: u8 = 2;
const INDEX_LEAF: u8 = 10;
const TABLE_LEAF: u8 = 13;

/// Where the file's header names the first page of the free list.
const FREE_LIST_AT: usize = 32;

/// A page of the pointer map, and the pages that follow it and that it describes, in five bytes each.
const MAP_SPAN: u32 = SIZE as u32 / 5 + 1;
const MAPPED_AS_FREE: [u8; 5] = [2, 0, 0, 0, 0];

/// SQLite leaves this page alone, for its locks.
const LOCK_PAGE: u32 = (1 << 30) / SIZE as u32 + 1;

/// A row of some table, or an entry of some index. Only its shape tells which.
#[derive(Debug)]
#[non_exhaustive]
pub struct Row {
    /// None in an index, and in a table `WITHOUT ROWID`.
    pub id: Option<i64>,
    /// An `INTEGER PRIMARY KEY` is null here. Where a page of a long row is lost, the values end
    /// early, and a last one that is a blob is cut short.
    pub values: Vec<Value>,
}

pub struct Pages {
    file: File,
    count: u32,
    /// These still hold rows that were deleted.
    free: HashSet<u32>,
}

impl Pages {
    pub fn open(path: &Path) -> io::Result<Self> {
        let file = File::open(path)?;
        let count = u32::try_from(file.metadata()?.len() / SIZE as u64).map_err(io::Error::other)?;
        let mut pages = Self { file, count, free: HashSet::new() };
        // Either says which pages are free, and either may be damaged.
        pages.free = pages.on_free_list().into_iter().chain(pages.mapped_as_free()).collect();
        Ok(pages)
    }

    pub fn bytes_in_use(&self) -> u64 {
        u64::from(self.count).saturating_sub(self.free.len() as u64) * SIZE as u64
    }

    /// The rows of each page that is a part of a table or an index. The first page has only the schema.
    pub fn trees(&self) -> impl Iterator<Item = Vec<Row>> {
        let in_use = (2..=self.count).filter(|&number| map_of(number) != number && !self.free.contains(&number));
        in_use.filter_map(|number| self.rows(&self.read(number)?))
    }

    /// A page that the disk cannot read is one more damaged page.
    fn read(&self, number: u32) -> Option<Vec<u8>> {
        let mut page = vec![0; SIZE];
        self.file.read_exact_at(&mut page, u64::from(number.checked_sub(1)?) * SIZE as u64).ok()?;
        Some(page)
    }

    fn on_free_list(&self) -> HashSet<u32> {
        let mut free = HashSet::new();
        let mut trunk = self.read(1).and_then(|header| four_bytes(&header, FREE_LIST_AT));
        while let Some(number) = trunk
            && let Some(page) = self.read(number)
            && free.insert(number)
        {
            let leaf = |index| four_bytes(&page, 8 + 4 * index as usize).filter(|leaf| (3..=self.count).contains(leaf));
            let leaves: Option<Vec<u32>> = four_bytes(&page, 4).and_then(|count| (0..count).map(leaf).collect());
            trunk = leaves.as_ref().and(four_bytes(&page, 0));
            free.extend(leaves.into_iter().flatten());
        }
        free
    }

    fn mapped_as_free(&self) -> Vec<u32> {
        let mut free = Vec::new();
        for map in (2..=self.count).step_by(MAP_SPAN as usize).map(map_of) {
            let page = self.read(map).unwrap_or_default();
            let entries = (map + 1..).zip(page.chunks_exact(MAPPED_AS_FREE.len()));
            free.extend(entries.filter(|(_, entry)| *entry == MAPPED_AS_FREE).map(|(number, _)| number));
        }
        free
    }

    fn rows(&self, page: &[u8]) -> Option<Vec<Row>> {
        let (header, child) = match page[0] {
            TABLE_LEAF | INDEX_LEAF => (8, 0),
            INDEX_INTERIOR => (12, 4),
            _ => return None,
        };
        let cells = usize::from(u16::from_be_bytes([page[3], page[4]]));
        let offsets = page.get(header..header + 2 * cells)?.chunks_exact(2);
        let cells = offsets.filter_map(|at| page.get(usize::from(u16::from_be_bytes([at[0], at[1]])) + child..));
        Some(cells.filter_map(|cell| self.row(cell, page[0] == TABLE_LEAF)).collect())
    }

    fn row(&self, mut cell: &[u8], has_id: bool) -> Option<Row> {
        let size = usize::try_from(varint(&mut cell)?).ok()?;
        let id = if has_id { Some(varint(&mut cell)?.cast_signed()) } else { None };
        let local = local_part(size, has_id);
        let mut payload = cell.get(..local)?.to_vec();
        let (mut next, mut visited) = (four_bytes(cell, local), HashSet::new());
        while payload.len() < size
            && let Some(page) = next.filter(|&number| visited.insert(number)).and_then(|number| self.read(number))
        {
            payload.extend(page[4..].iter().take(size - payload.len()));
            next = four_bytes(&page, 0);
        }
        Some(Row { id, values: values(&payload, size)? })
    }
}

/// The page of the pointer map that describes a page.
fn map_of(number: u32) -> u32 {
    let map = (number - 2) / MAP_SPAN * MAP_SPAN + 2;
    map + u32::from(map == LOCK_PAGE)
}

/// How much of a row is on its own page. The rest is on a chain of overflow pages.
fn local_part(size: usize, is_table: bool) -> usize {
    let most = if is_table { SIZE - 35 } else { (SIZE - 12) * 64 / 255 - 23 };
    let least = (SIZE - 12) * 32 / 255 - 23;
    if size <= most {
        return size;
    }
    Some(least + (size - least) % (SIZE - 4)).filter(|&filling| filling <= most).unwrap_or(least)
}

/// Decodes what is left of a record of `size` bytes. Noise is told by lengths that do not add up.
fn values(payload: &[u8], size: usize) -> Option<Vec<Value>> {
    let header_size = usize::try_from(varint(&mut &*payload)?).ok()?;
    let (mut header, mut body) = payload.split_at_checked(header_size)?;
    varint(&mut header)?;
    let (mut values, mut total) = (Vec::new(), header_size);
    while !header.is_empty() {
        let kind = usize::try_from(varint(&mut header)?).ok()?;
        let length = [0, 1, 2, 3, 4, 6, 8, 8, 0, 0].get(kind).copied().or(kind.checked_sub(12).map(|n| n / 2))?;
        let (bytes, rest) = body.split_at(length.min(body.len()));
        let is_lost = total > payload.len();
        (total, body) = (total.checked_add(length)?, rest);
        values.push(match kind {
            _ if is_lost => continue,
            12.. if kind % 2 == 0 => Value::Blob(bytes.to_vec()),
            _ if bytes.len() < length => continue,
            0 => Value::Null,
            1..=6 => {
                Value::Integer(bytes[1..].iter().fold(bytes[0].cast_signed().into(), |n, &b| n << 8 | i64::from(b)))
            }
            7 => Value::Real(f64::from_be_bytes(bytes.try_into().ok()?)),
            8 | 9 => Value::Integer(i64::from(kind == 9)),
            _ => Value::Text(String::from_utf8_lossy(bytes).into()),
        });
    }
    (total == size).then_some(values)
}

fn varint(bytes: &mut &[u8]) -> Option<u64> {
    let mut value = 0;
    for _ in 0..8 {
        let byte = *bytes.split_off_first()?;
        value = value << 7 | u64::from(byte & 0x7f);
        if byte < 0x80 {
            return Some(value);
        }
    }
    Some(value << 8 | u64::from(*bytes.split_off_first()?))
}

fn four_bytes(bytes: &[u8], at: usize) -> Option<u32> {
    bytes.get(at..)?.first_chunk().copied().map(u32::from_be_bytes)
}
