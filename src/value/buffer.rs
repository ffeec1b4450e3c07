//! Bytes under construction.

use std::ops::Deref;

use super::Bytes;
use super::bytes::copy_short;

/// Masks for so many of a word's bytes.
const FIRST_BYTES: [u64; 9] = {
    let mut masks = [0; 9];
    let mut count = 1;
    while count < masks.len() {
        masks[count] = masks[count - 1] << 8 | 0xff;
        count += 1;
    }
    masks
};

/// Keeps up to `N` bytes in place. Unlike a small vector, it copies short pieces in fixed sizes,
/// which takes a few instructions instead of a call.
#[derive(Clone)]
pub struct Buffer<const N: usize> {
    /// Past `N` once the bytes have moved to `spilled`.
    length: usize,
    /// All zeros past `length`.
    inline: [u8; N],
    spilled: Vec<u8>,
}

impl<const N: usize> Default for Buffer<N> {
    #[inline]
    fn default() -> Self {
        Self { length: 0, inline: [0; N], spilled: Vec::new() }
    }
}

impl<const N: usize> Buffer<N> {
    #[inline]
    pub fn push(&mut self, byte: u8) {
        match self.inline.get_mut(self.length) {
            Some(room) => {
                *room = byte;
                self.length += 1;
            }
            None => self.extend(&[byte]),
        }
    }

    /// Appends a tag, and the first `count` bytes of a word.
    #[inline(always)]
    pub fn push_word(&mut self, tag: u8, word: [u8; 8], count: usize) {
        match self.inline.get_mut(self.length..).and_then(<[u8]>::first_chunk_mut) {
            Some::<&mut [u8; 9]>([first, rest @ ..]) => {
                *first = tag;
                *rest = (u64::from_le_bytes(word) & FIRST_BYTES[count]).to_le_bytes();
                self.length += 1 + count;
            }
            None => {
                self.extend(&[tag]);
                self.extend(&word[..count]);
            }
        }
    }

    #[inline(always)]
    pub fn push_array<const LENGTH: usize>(&mut self, bytes: [u8; LENGTH]) {
        match self.inline.get_mut(self.length..).and_then(<[u8]>::first_chunk_mut) {
            Some(room) => *room = bytes,
            None => self.spill(&bytes),
        }
        self.length += LENGTH;
    }

    #[inline]
    pub fn extend(&mut self, bytes: &[u8]) {
        let end = self.length + bytes.len();
        match self.inline.get_mut(self.length..end) {
            Some(room) => copy_short(bytes, room),
            None => self.spill(bytes),
        }
        self.length = end;
    }

    #[inline(never)]
    fn spill(&mut self, bytes: &[u8]) {
        self.spilled.reserve(bytes.len() + N);
        self.spilled.extend_from_slice(self.inline.get(..self.length).unwrap_or_default());
        self.spilled.extend_from_slice(bytes);
    }

    #[inline]
    pub fn finish<const M: usize, H: super::bytes::Heap>(&self) -> Bytes<M, H> {
        match self.inline.first_chunk() {
            Some(data) if self.length <= M => Bytes::padded(*data, self.length),
            _ => Bytes::new(self),
        }
    }
}

impl<const N: usize> Deref for Buffer<N> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.inline.get(..self.length).unwrap_or(&self.spilled)
    }
}
