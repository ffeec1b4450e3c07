//! Binding our values through rusqlite, whose `ToSql` changed its signature in 0.44. In 0.43 a bare
//! `ValueRef` does not bind, so bind the [`DatumRef`] itself.

use rusqlite::types::{self, ToSql};

use super::DatumRef;
use super::decimal::Money;

#[cfg(not(rusqlite_0_43))]
impl ToSql for DatumRef<'_> {
    fn to_sql(&self, assign: types::Assign<'_>) -> rusqlite::Result<()> {
        self.to_value_ref().to_sql(assign)
    }
}

#[cfg(not(rusqlite_0_43))]
impl ToSql for Money {
    fn to_sql(&self, assign: types::Assign<'_>) -> rusqlite::Result<()> {
        DatumRef::Decimal(self.0).to_sql(assign)
    }
}

#[cfg(rusqlite_0_43)]
impl ToSql for DatumRef<'_> {
    fn to_sql(&self) -> rusqlite::Result<types::ToSqlOutput<'_>> {
        Ok(types::ToSqlOutput::Borrowed(self.to_value_ref()))
    }
}

#[cfg(rusqlite_0_43)]
impl ToSql for Money {
    fn to_sql(&self) -> rusqlite::Result<types::ToSqlOutput<'_>> {
        Ok(types::ToSqlOutput::Borrowed(DatumRef::Decimal(self.0).to_value_ref()))
    }
}
