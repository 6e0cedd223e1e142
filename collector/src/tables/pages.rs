//! Holds one page of a long sequence that can be scanned again, and does not change.

/// Each page scans from the start, so smaller ones would take longer.
pub const PAGE_ROWS: usize = 1 << 16;

pub struct Page<R> {
    first: usize,
    rows: Vec<R>,
}

impl<R> Page<R> {
    pub const EMPTY: Self = Self { first: 0, rows: Vec::new() };

    pub fn row<I: Iterator<Item = R>>(
        &mut self,
        at: usize,
        scan: impl FnOnce() -> I,
    ) -> Option<&R> {
        if !(self.first..self.first + self.rows.len()).contains(&at) {
            self.first = at;
            self.rows.clear();
            self.rows.extend(scan().skip(at).take(PAGE_ROWS));
        }
        self.rows.get(at - self.first)
    }
}
