//! Tells Western European text from another code page that was read as Windows-1252.
//!
//! A statistical detector needs more text than a short file has: it takes "Anaïs" for Baltic. But a
//! wrong code page soon gives a word that no Western language could spell, as in "Wa³êsa".

/// The letters beyond ASCII of French, German, Spanish and Catalan, Portuguese, Italian, Dutch,
/// Danish and Norwegian, and Swedish and Finnish. Icelandic is left to the detector, since Turkish
/// passes for it.
const ALPHABETS: [&str; 8] = [
    "àâæçéèêëîïôœùûüÿ",
    "äöüßé",
    "áàçéèíïñóòúü",
    "áàâãçéêíóôõúü",
    "àèéìòù",
    "áéèëíïóöúü",
    "æøåé",
    "åäöé",
];

/// Signs that may touch a letter: on both sides, only before one, or only after one.
const INNER_SIGNS: &str = "’´–—…·\u{a0}\u{ad}";
const OPENING_SIGNS: &str = "‘“„‚«»¿¡°µ€•©";
const CLOSING_SIGNS: &str = "‘“”«»®™°ªº€";
/// Signs that stand among digits and blanks.
const LONE_SIGNS: &str = "£¥¢§±×÷¼½¾‰²³";

pub fn is_plausible(text: &str) -> bool {
    let mut words = text.split(|character| !is_letter(character));
    words.all(|word| word.is_ascii() || is_plausible_word(word)) && has_plausible_signs(text)
}

/// Whether most words beyond ASCII are made of accented letters alone, from several languages. That
/// is how Cyrillic, Greek and Hebrew come out, and the detector misses a short one.
pub fn is_other_script(text: &str) -> bool {
    let words = text.split(|character| !is_letter(character)).filter(|word| !word.is_ascii());
    let is_foreign = |word: &&str| !has_ascii(word) && !is_of_one_language(word);
    words.clone().filter(is_foreign).count() * 2 > words.count()
}

fn has_ascii(word: &str) -> bool {
    word.contains(|letter: char| letter.is_ascii())
}

fn is_spelled_with(alphabet: &str, word: &str) -> bool {
    word.to_lowercase().chars().all(|letter| letter.is_ascii() || alphabet.contains(letter))
}

fn is_of_one_language(word: &str) -> bool {
    ALPHABETS.iter().any(|alphabet| is_spelled_with(alphabet, word))
}

fn is_letter(character: char) -> bool {
    character.is_alphabetic() && !"ªºµ".contains(character)
}

fn is_plausible_word(word: &str) -> bool {
    // Other scripts have no ASCII letters at all, and seldom give umlauts alone.
    let is_latin = has_ascii(word) || word.chars().count() == 1 || is_spelled_with("äöüßæøå", word);
    let mut pairs = word.chars().zip(word.chars().skip(1));
    is_of_one_language(word) && is_latin && pairs.all(|(letter, next)| may_follow(letter, next))
}

/// Some letters keep to a few places in the West, and stand for common ones further east.
fn may_follow(letter: char, next: char) -> bool {
    match letter {
        _ if letter.is_lowercase() && next.is_uppercase() && !next.is_ascii() => false,
        'ì' | 'ù' => false,
        'õ' => next == 'e',
        'ã' => "eios".contains(next),
        _ => true,
    }
}

fn has_plausible_signs(text: &str) -> bool {
    let mut signs = text.char_indices().filter(|&(_, sign)| !sign.is_ascii() && !is_letter(sign));
    signs.all(|(index, sign)| {
        let before = &text[..index];
        let after = &text[index + sign.len_utf8()..];
        let is_among = |lists: &[&str]| lists.iter().any(|list| list.contains(sign));
        match (before.ends_with(is_letter), after.starts_with(is_letter)) {
            (true, true) => is_among(&[INNER_SIGNS]),
            (false, true) => is_among(&[INNER_SIGNS, OPENING_SIGNS]),
            (true, false) if "²³".contains(sign) => before.ends_with('m'),
            (true, false) => is_among(&[INNER_SIGNS, CLOSING_SIGNS]),
            (false, false) => is_among(&[INNER_SIGNS, OPENING_SIGNS, CLOSING_SIGNS, LONE_SIGNS]),
        }
    })
}
