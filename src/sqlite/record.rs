//! Reads SQLite's [record format](https://sqlite.org/fileformat2.html#record_format): a header with
//! each value's serial type, and then the values.

use crate::value::{DatumRef, Scalar};

/// The rest of a record whose text is UTF-8.
#[derive(Clone)]
pub struct Record<'a> {
    types: &'a [u8],
    values: &'a [u8],
    /// The column that both start with.
    column: usize,
}

/// Takes a number of up to 35 bits, which serves every value.
#[inline(always)]
fn take_varint(bytes: &mut &[u8]) -> Option<usize> {
    let mut number = 0;
    for _ in 0..5 {
        let byte = *bytes.split_off_first()?;
        number = number << 7 | usize::from(byte & 0x7f);
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}

impl<'a> Record<'a> {
    #[inline(always)]
    pub fn new(bytes: &'a [u8]) -> Option<Self> {
        let mut rest = bytes;
        let (header, values) = bytes.split_at_checked(take_varint(&mut rest)?)?;
        Some(Self { types: header.get(bytes.len() - rest.len()..)?, values, column: 0 })
    }

    /// The value of a column past those that have been read. `None` if the record is damaged, or
    /// older than the column.
    #[inline(always)]
    pub fn value(&mut self, column: usize) -> Option<DatumRef<'a>> {
        debug_assert!(column >= self.column, "columns are read in order");
        while self.column < column {
            self.skip()?;
        }
        self.column += 1;
        let integer = match take_varint(&mut self.types)? {
            0 => return Some(Scalar::Null),
            1 => self.integer::<1>()?,
            2 => self.integer::<2>()?,
            3 => self.integer::<3>()?,
            4 => self.integer::<4>()?,
            5 => self.integer::<6>()?,
            6 => self.integer::<8>()?,
            7 => return Some(Scalar::real(f64::from_bits(self.integer::<8>()?.cast_unsigned()))),
            8 => 0,
            9 => 1,
            serial => {
                let bytes = self.values.split_off(..serial.checked_sub(12)? / 2)?;
                return Some(if serial % 2 == 0 {
                    Scalar::Blob(bytes)
                } else {
                    Scalar::Text(bytes)
                });
            }
        };
        Some(Scalar::Integer(integer))
    }

    /// As [`Self::value`], for a record that lacks the bytes of its last zeroblobs. One of those
    /// gives its length as the error.
    pub fn value_before_zeros(mut self, column: usize) -> Option<Result<DatumRef<'a>, usize>> {
        while self.column < column {
            if self.values.is_empty() {
                take_varint(&mut self.types)?;
                self.column += 1;
            } else {
                self.skip()?;
            }
        }
        let serial = take_varint(&mut { self.types })?;
        let is_zeros = self.values.is_empty() && serial > 12 && serial % 2 == 0;
        if is_zeros { Some(Err((serial - 12) / 2)) } else { self.value(column).map(Ok) }
    }

    #[inline(always)]
    fn skip(&mut self) -> Option<()> {
        const LENGTHS: [u8; 10] = [0, 1, 2, 3, 4, 6, 8, 8, 0, 0];
        let serial = take_varint(&mut self.types)?;
        let length = match LENGTHS.get(serial) {
            Some(length) => usize::from(*length),
            None => serial.checked_sub(12)? / 2,
        };
        self.values = self.values.get(length..)?;
        self.column += 1;
        Some(())
    }

    #[inline(always)]
    fn integer<const WIDTH: usize>(&mut self) -> Option<i64> {
        let (bytes, rest) = self.values.split_first_chunk::<WIDTH>()?;
        self.values = rest;
        let mut word = [0; 8];
        word[..WIDTH].copy_from_slice(bytes);
        Some(i64::from_be_bytes(word) >> (64 - 8 * WIDTH))
    }
}

#[cfg(test)]
mod tests {
    use super::Record;
    use crate::value::Datum;

    /// NULL, -2, 0x010203, 1.5, 0, 1, 'hi' and a blob of one byte.
    const RECORD: &[u8] =
        &[9, 0, 1, 3, 7, 8, 9, 17, 14, 0xfe, 1, 2, 3, 0x3f, 0xf8, 0, 0, 0, 0, 0, 0, b'h', b'i', 7];

    fn value(bytes: &[u8], column: usize) -> Option<Datum> {
        Some(Record::new(bytes)?.value(column)?.owned())
    }

    #[test]
    fn each_column_is_found_past_the_others() {
        let values: Vec<_> = (0..8).map(|column| value(RECORD, column).unwrap()).collect();
        let shown: Vec<_> = values.iter().map(|value| value.view().to_string()).collect();
        assert_eq!(shown, ["NULL", "-2", "66051", "1.5", "0", "1", "'hi'", "x'07'"]);
    }

    #[test]
    fn what_a_record_lacks_is_not_read() {
        assert_eq!(value(RECORD, 8), None);
        for length in 0..RECORD.len() {
            assert_eq!(value(&RECORD[..length], 7), None);
        }
        assert_eq!(value(&[2, 10], 0), None);
        assert_eq!(value(&[0, 1, 1], 0), None);
    }
}
