//! Reading text as editors save it: any byte-order mark, UTF-16, any line end.

use std::io::{self, BufRead};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::error::{Result, ShellError};

/// The encoding that `--encoding` names.
pub fn encoding_named(label: &str) -> Result<&'static Encoding> {
    Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| {
        ShellError::invalid(format!(
            "unknown encoding {label}; some are utf-8, utf-16le, windows-1252 and shift_jis"
        ))
    })
}

/// The encoding that the first bytes of a file give away: a byte-order mark, or the zero half of
/// a UTF-16 letter.
pub fn evident_encoding(start: &[u8]) -> Option<&'static Encoding> {
    match start {
        [1..=127, 0, ..] => Some(UTF_16LE),
        [0, 1..=127, ..] => Some(UTF_16BE),
        _ => Encoding::for_bom(start).map(|(encoding, _)| encoding),
    }
}

/// Decodes as much of `bytes` as is well formed onto `text`, and tells whether that was all.
pub fn decode(decoder: &mut Decoder, bytes: &[u8], text: &mut String, is_last: bool) -> bool {
    let room = decoder.max_utf8_buffer_length_without_replacement(bytes.len());
    text.reserve(room.unwrap_or(bytes.len()));
    decoder.decode_to_string_without_replacement(bytes, text, is_last).0
        == DecoderResult::InputEmpty
}

enum Supply {
    Open,
    Ended,
    /// What follows the decoded text is not in this encoding.
    Malformed(&'static Encoding),
}

/// The lines of a stream, decoded as they arrive. Memory is bounded by the longest line.
pub struct Lines<R> {
    reader: R,
    named_encoding: Option<&'static Encoding>,
    decoder: Option<Decoder>,
    supply: Supply,
    text: String,
    /// Where in `text` the next line starts.
    start: usize,
    has_line_feeds: bool,
}

impl<R: BufRead> Lines<R> {
    /// Reads UTF-8, unless `encoding` or the first bytes say otherwise.
    pub fn new(reader: R, encoding: Option<&'static Encoding>) -> Self {
        Self {
            reader,
            named_encoding: encoding,
            decoder: None,
            supply: Supply::Open,
            text: String::new(),
            start: 0,
            has_line_feeds: false,
        }
    }

    /// The next line, without its end. Fails at the line that cannot be read or decoded.
    pub fn next_line(&mut self) -> io::Result<Option<&str>> {
        let mut searched = 0;
        loop {
            let rest = &self.text[self.start..];
            if let Some(offset) = rest[searched..].find('\n') {
                self.has_line_feeds = true;
                return Ok(Some(self.take(searched + offset, 1)));
            }
            searched = rest.len();
            match self.supply {
                Supply::Open => self.refill()?,
                Supply::Malformed(encoding) => {
                    let reason = format!("this line is not {} text", encoding.name());
                    return Err(io::Error::new(io::ErrorKind::InvalidData, reason));
                }
                Supply::Ended if rest.is_empty() => return Ok(None),
                // A lone carriage return is data, except in a file with no other line end.
                Supply::Ended if !self.has_line_feeds && rest.contains('\r') => {
                    self.text = self.text.replace('\r', "\n");
                    searched = 0;
                }
                Supply::Ended => return Ok(Some(self.take(searched, 0))),
            }
        }
    }

    fn take(&mut self, length: usize, end_length: usize) -> &str {
        let line = &self.text[self.start..self.start + length];
        self.start += length + end_length;
        line.strip_suffix('\r').unwrap_or(line)
    }

    fn refill(&mut self) -> io::Result<()> {
        self.text.drain(..self.start);
        self.start = 0;
        let bytes = match self.reader.fill_buf() {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => return Ok(()),
            result => result?,
        };
        let decoder = self.decoder.get_or_insert_with(|| {
            self.named_encoding.or_else(|| evident_encoding(bytes)).unwrap_or(UTF_8).new_decoder()
        });
        if !decode(decoder, bytes, &mut self.text, bytes.is_empty()) {
            self.supply = Supply::Malformed(decoder.encoding());
        } else if bytes.is_empty() {
            self.supply = Supply::Ended;
        }
        let length = bytes.len();
        self.reader.consume(length);
        Ok(())
    }
}
