//! A CEL list that is free to copy, and in which `in` takes constant time.

use std::any::Any;
use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use cel::ExecutionError;
use cel::common::traits::{Adder, Container, Indexer, Iterable, Sizer, Zeroer};
use cel::common::types::{CelBool, CelList, CelMap, CelString, CelTimestamp, Type};
use cel::common::value::{Builtin, BuiltinRef, CowVal, Val};

use super::functions::as_double;
use super::values::{steals_a_copy, typed_as};

#[derive(Clone, Debug)]
pub(super) struct List<'a>(Arc<Shared<'a>>);

#[derive(Debug)]
struct Shared<'a> {
    items: CelList<'a>,
    /// One search is quicker without an index.
    was_searched: AtomicBool,
    index: OnceLock<Index>,
}

impl<'a> FromIterator<Box<dyn Val + 'a>> for List<'a> {
    fn from_iter<I: IntoIterator<Item = Box<dyn Val + 'a>>>(items: I) -> Self {
        let items = Vec::from_iter(items).into();
        Self(Arc::new(Shared { items, was_searched: AtomicBool::new(false), index: OnceLock::new() }))
    }
}

/// What a [`List`] is known by, since a value that borrows cannot be downcast.
struct IsShared;

/// Makes a [`List`] of a list that CEL has made, and leaves anything else as it is.
pub(super) fn shared<'a>(value: Box<dyn Val + 'a>) -> Box<dyn Val + 'a> {
    let is_shared = value.as_any().is_some_and(<dyn Any>::is::<IsShared>);
    match value.downcast_ref::<CelList>().filter(|_| !is_shared) {
        Some(list) => Box::new(list.inner().iter().cloned().collect::<List>()),
        None => value,
    }
}

/// The first of each set of equal items.
pub(super) fn distinct<'a>(items: &[Box<dyn Val + 'a>]) -> List<'a> {
    Index::of(items).firsts.into_iter().map(|at| items[at].clone()).collect()
}

/// Where the distinct items are.
#[derive(Debug, Default)]
struct Index {
    hasher: RandomState,
    by_hash: HashMap<u64, Vec<usize>>,
    firsts: Vec<usize>,
}

impl Index {
    fn of(items: &[Box<dyn Val + '_>]) -> Self {
        let mut index = Self::default();
        for (at, item) in items.iter().enumerate() {
            let alike = index.by_hash.entry(hash(&index.hasher, &**item)).or_default();
            if !alike.iter().any(|&other| items[other].equals(&**item)) {
                alike.push(at);
                index.firsts.push(at);
            }
        }
        index
    }
}

/// The same for values that CEL holds equal, such as `1` and `1.0`.
fn hash(hasher: &RandomState, value: &dyn Val) -> u64 {
    if let Some(text) = value.downcast_ref::<CelString>() {
        hasher.hash_one(text.inner())
    } else if let Some(number) = as_double(value) {
        // Adding zero makes -0 into 0.
        hasher.hash_one((number + 0.0).to_bits())
    } else if let Some(time) = value.downcast_ref::<CelTimestamp>() {
        hasher.hash_one(time.inner())
    } else if let Some(list) = value.downcast_ref::<CelList>() {
        list.inner().iter().fold(1, |so_far, item| hasher.hash_one((so_far, hash(hasher, &**item))))
    } else if let Some(map) = value.downcast_ref::<CelMap>() {
        let fields = map.inner().iter().map(|(key, field)| (hash(hasher, key.inner()), hash(hasher, &**field)));
        fields.fold(2, |sum: u64, field| sum.wrapping_add(hasher.hash_one(field)))
    } else {
        value.downcast_ref::<CelBool>().map_or(3, |truth| 4 + u64::from(*truth.inner()))
    }
}

impl Container for List<'_> {
    fn contains(&self, value: &dyn Val) -> Result<bool, ExecutionError> {
        let Shared { items, was_searched, index } = &*self.0;
        if !was_searched.swap(true, Ordering::Relaxed) {
            return Container::contains(items, value);
        }
        let index = index.get_or_init(|| Index::of(items));
        let alike = index.by_hash.get(&hash(&index.hasher, value));
        Ok(alike.is_some_and(|alike| alike.iter().any(|&at| items[at].equals(value))))
    }
}

/// Hands the traits that borrow from a value on to the items.
macro_rules! as_the_items {
    ($($method:ident: $trait:ident),*) => {$(
        fn $method<'b, 'v>(&'b self) -> Option<&'b (dyn $trait + 'v)>
        where
            Self: 'v,
        {
            Some(&self.0.items)
        }
    )*};
}

impl Val for List<'_> {
    typed_as!(CelList::cel_type());
    as_the_items!(as_adder: Adder, as_indexer: Indexer, as_iterable: Iterable);

    fn as_any(&self) -> Option<&dyn Any> {
        Some(&IsShared)
    }

    fn as_builtin<'b, 'v>(&'b self) -> BuiltinRef<'b, 'v>
    where
        Self: 'v,
    {
        BuiltinRef::List(&self.0.items)
    }

    fn into_builtin<'v>(self: Box<Self>) -> Option<Builtin<'v>>
    where
        Self: 'v,
    {
        Some(Builtin::List(self.0.items.clone()))
    }

    fn into_indexer<'v>(self: Box<Self>) -> Option<Box<dyn Indexer + 'v>>
    where
        Self: 'v,
    {
        Some(self)
    }

    fn equals(&self, other: &dyn Val) -> bool {
        self.0.items.equals(other)
    }

    fn as_container(&self) -> Option<&dyn Container> {
        Some(self)
    }

    fn as_sizer(&self) -> Option<&dyn Sizer> {
        Some(&self.0.items)
    }

    fn as_zeroer(&self) -> Option<&dyn Zeroer> {
        Some(&self.0.items)
    }
}

impl Indexer for List<'_> {
    fn get<'b, 'v>(&'b self, key: &dyn Val) -> Result<CowVal<'b, 'v>, ExecutionError>
    where
        Self: 'v,
    {
        Indexer::get(&self.0.items, key)
    }

    steals_a_copy!();
}
