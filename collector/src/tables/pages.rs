//! Reads a large table a page at a time, from a store that has stopped changing.

use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Result, bail};

use super::{Assigned, Context, Rows, Value, declare::Cell};
use crate::store::Edit;

/// Each page scans from the start, so smaller ones would take longer.
const PAGE_ROWS: usize = 1 << 16;

pub type Scan<R> =
    Arc<dyn for<'a> Fn(&'a Context) -> Result<Box<dyn Iterator<Item = R> + 'a>> + Send + Sync>;

pub struct Paged<R> {
    scan: Scan<R>,
    cells: Arc<[Cell<R>]>,
    count: usize,
    /// With the number of its first row.
    page: Mutex<(usize, Vec<R>)>,
}

impl<R> Paged<R> {
    pub fn new(scan: Scan<R>, cells: Arc<[Cell<R>]>, context: &Context) -> Result<Self> {
        let count = scan(context)?.count();
        Ok(Self { scan, cells, count, page: Mutex::default() })
    }
}

impl<R: Send + Sync> Rows for Paged<R> {
    fn count(&self) -> usize {
        self.count
    }

    fn bytes(&self) -> usize {
        self.count.min(PAGE_ROWS) * size_of::<R>()
    }

    fn cell(&self, row: usize, column: usize, context: &Context) -> Value {
        let (first, page) = &mut *self.page.lock().unwrap_or_else(PoisonError::into_inner);
        if !(*first..*first + page.len()).contains(&row) {
            *first = row;
            page.clear();
            page.extend((self.scan)(context).into_iter().flatten().skip(row).take(PAGE_ROWS));
        }
        let found = page.get(row - *first).zip(self.cells.get(column));
        found.map_or(Value::Null, |(row, cell)| cell(row, context))
    }

    fn edit(&self, _: usize, _: Option<&Assigned<'_>>) -> Result<Option<Edit>> {
        bail!("the table is read-only")
    }
}
