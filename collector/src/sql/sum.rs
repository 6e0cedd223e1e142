//! `SUM()` that turns to floating point past 63 bits, where SQLite's own raises an error.

use rusqlite::{
    Result,
    functions::{Aggregate, Context, WindowAggregate},
};

use crate::tables::Value;

pub struct Sum;

#[derive(Default)]
pub struct Total {
    whole: i128,
    real: f64,
    values: i64,
    reals: i64,
}

impl Total {
    fn add(&mut self, context: &Context<'_>, sign: i64) -> Result<()> {
        match Value::from(context.get_raw(0)) {
            Value::Null => return Ok(()),
            Value::Integer(whole) => self.whole += i128::from(whole) * i128::from(sign),
            other => {
                self.real += other.to_number() * sign as f64;
                self.reals += sign;
            }
        }
        self.values += sign;
        Ok(())
    }

    fn value(&self) -> Value {
        match i64::try_from(self.whole) {
            _ if self.values == 0 => Value::Null,
            Ok(whole) if self.reals == 0 => Value::Integer(whole),
            _ => Value::Real(self.whole as f64 + self.real),
        }
    }
}

impl Aggregate<Total, Value> for Sum {
    fn init(&self, _: &mut Context<'_>) -> Result<Total> {
        Ok(Total::default())
    }

    fn step(&self, context: &mut Context<'_>, total: &mut Total) -> Result<()> {
        total.add(context, 1)
    }

    fn finalize(&self, _: &mut Context<'_>, total: Option<Total>) -> Result<Value> {
        Ok(total.map(|total| total.value()).unwrap_or_default())
    }
}

impl WindowAggregate<Total, Value> for Sum {
    fn value(&self, total: Option<&mut Total>) -> Result<Value> {
        Ok(total.map(|total| total.value()).unwrap_or_default())
    }

    fn inverse(&self, context: &mut Context<'_>, total: &mut Total) -> Result<()> {
        total.add(context, -1)
    }
}
