//! Decodes a file of data.

use std::fs;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};

use super::{Request, cite, western};
use crate::error::{Result, ShellError};
use crate::input::{decode, evident_encoding};

/// How workbooks start: as a ZIP archive, or as an OLE file.
const WORKBOOK_SIGNATURES: [&[u8]; 2] = [b"PK\x03\x04", b"\xd0\xcf\x11\xe0"];

/// The text of the file. One that is not Unicode is read as Windows-1252, with a warning, if that
/// is what it looks like; any other code page must be named.
pub fn read(request: &Request, warnings: &mut Vec<String>) -> Result<String> {
    let bytes = fs::read(&request.path).map_err(|cause| ShellError::file(&request.path, cause))?;
    if WORKBOOK_SIGNATURES.iter().any(|signature| bytes.starts_with(signature)) {
        return Err(request.fault(1, "this is a workbook or an archive; save it as CSV"));
    }
    let known = request.encoding.or_else(|| evident_encoding(&bytes));
    let line = match decoded(&bytes, known.unwrap_or(UTF_8)) {
        Ok(text) => return Ok(text),
        Err(BadLine(line)) => line,
    };
    if let Some(encoding) = known {
        return Err(request.fault(line, format!("this line is not {} text", encoding.name())));
    }
    if is_partly_utf8(&bytes) {
        return Err(request.fault(line, "this line is not UTF-8, though other text in the file is"));
    }
    if let Ok(text) = decoded(&bytes, WINDOWS_1252)
        && (western::is_plausible(&text) || is_detected_as(&text, &bytes))
    {
        let mut words = text.split(|letter: char| letter.is_ascii() && !letter.is_alphabetic());
        let example = cite(words.find(|word| !word.is_ascii()).unwrap_or_default());
        let reason = format!(
            "not UTF-8, so read as windows-1252, which gives {example}; \
             --encoding names another code page"
        );
        warnings.push(request.warning(line, reason));
        return Ok(text);
    }
    // The detector's guess is not offered: where it is wrong, following it garbles the text with
    // no further warning.
    Err(request.fault(line, "not UTF-8; name the encoding that it was saved in with --encoding"))
}

/// Whether the likeliest code page for `bytes` gives `text`.
fn is_detected_as(text: &str, bytes: &[u8]) -> bool {
    if western::is_other_script(text) {
        return false;
    }
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(bytes, true);
    let guess = detector.guess(None, Utf8Detection::Deny);
    decoded(bytes, guess).is_ok_and(|guessed| guessed == text)
}

struct BadLine(usize);

fn decoded(bytes: &[u8], encoding: &'static Encoding) -> Result<String, BadLine> {
    let mut text = String::new();
    if decode(&mut encoding.new_decoder(), bytes, &mut text, true) {
        return Ok(text);
    }
    let line_end = if text.contains('\n') { '\n' } else { '\r' };
    Err(BadLine(1 + text.matches(line_end).count()))
}

/// Whether the file is UTF-8 with stray bytes: most of its letters beyond ASCII are well formed,
/// or all those of some line are.
fn is_partly_utf8(bytes: &[u8]) -> bool {
    let mut well_formed = 0;
    let mut malformed = 0;
    for chunk in bytes.utf8_chunks() {
        well_formed += chunk.valid().chars().filter(|letter| !letter.is_ascii()).count();
        malformed += chunk.invalid().len();
    }
    let mut lines = bytes.split(|byte| b"\r\n".contains(byte));
    well_formed >= malformed || lines.any(|line| !line.is_ascii() && str::from_utf8(line).is_ok())
}
