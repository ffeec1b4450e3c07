//! Decodes a file of data.

use std::char::REPLACEMENT_CHARACTER;
use std::fs;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8};

use super::{Request, cite};
use crate::error::{Result, ShellError};

/// How workbooks start: as a ZIP archive, or as an OLE file.
const WORKBOOK_SIGNATURES: [&[u8]; 2] = [b"PK\x03\x04", b"\xd0\xcf\x11\xe0"];

/// The text of the file, in the encoding that its byte order mark or the request names, or else in
/// the one that the detector finds. A code page that was only detected is a warning.
pub fn read(request: &Request, warnings: &mut Vec<String>) -> Result<String> {
    let bytes = fs::read(&request.path).map_err(|cause| ShellError::file(&request.path, cause))?;
    if WORKBOOK_SIGNATURES.iter().any(|signature| bytes.starts_with(signature)) {
        return Err(request.fault(1, "this is a workbook or an archive; save it as CSV"));
    }
    let (text, encoding, is_malformed) =
        request.encoding.unwrap_or_else(|| detected(&bytes)).decode(&bytes);
    let name = encoding.name();
    // A file that is no text, or UTF-16 with no byte order mark, has a NUL from its first line on.
    let nul = text.lines().next().and_then(|line| line.find('\0'));
    let malformed = text.find(REPLACEMENT_CHARACTER).filter(|_| is_malformed);
    if let Some(offset) = malformed.or(nul.filter(|_| request.encoding.is_none())) {
        let reason = format!("this line is not {name} text; name its encoding with --encoding");
        return Err(request.fault(line_at(&text, offset), reason));
    }
    if request.encoding.is_none()
        && encoding.output_encoding() != UTF_8
        && let Some(offset) = text.find(|character: char| !character.is_ascii())
    {
        let mut words = text.split(|letter: char| letter.is_ascii() && !letter.is_alphabetic());
        let example = cite(words.find(|word| !word.is_ascii()).unwrap_or_default());
        let reason = format!(
            "not UTF-8, so read as {name}, which gives {example}; --encoding names another code page"
        );
        warnings.push(request.warning(line_at(&text, offset), reason));
    }
    Ok(text.into_owned())
}

fn detected(bytes: &[u8]) -> &'static Encoding {
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(bytes, true);
    detector.guess(None, Utf8Detection::Allow)
}

fn line_at(text: &str, offset: usize) -> usize {
    let line_end = if text.contains('\n') { '\n' } else { '\r' };
    1 + text[..offset].matches(line_end).count()
}
