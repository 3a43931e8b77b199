//! Tables for the terminal.

/// Lines up rows under their headings. An event's text can end up in a cell, so control characters
/// are replaced.
pub fn table<const N: usize>(headings: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let plain = |cell: String| cell.replace(char::is_control, " ");
    let rows: Vec<_> = [headings.map(str::to_owned)].into_iter().chain(rows).map(|row| row.map(plain)).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells: Vec<_> = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        cells.join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}
