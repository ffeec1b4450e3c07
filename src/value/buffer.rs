//! Bytes under construction.

use std::ops::Deref;

use super::Bytes;

/// Keeps up to `N` bytes in place. Unlike a small vector, it copies short pieces in fixed sizes,
/// which takes a few instructions instead of a call.
#[derive(Clone)]
pub struct Buffer<const N: usize> {
    /// Past `N` once the bytes have moved to `spilled`.
    length: usize,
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
                *rest = word;
                self.length += 1 + count;
            }
            None => {
                self.extend(&[tag]);
                self.extend(&word[..count]);
            }
        }
    }

    pub fn extend(&mut self, bytes: &[u8]) {
        let end = self.length + bytes.len();
        match self.inline.get_mut(self.length..end) {
            Some(room) => room.copy_from_slice(bytes),
            None => {
                self.spilled.reserve(bytes.len() + N);
                self.spilled.extend_from_slice(self.inline.get(..self.length).unwrap_or_default());
                self.spilled.extend_from_slice(bytes);
            }
        }
        self.length = end;
    }

    #[inline]
    pub fn finish<const M: usize>(&self) -> Bytes<M> {
        match self.inline.first_chunk() {
            Some(data) if self.length <= M => {
                Bytes::Inline { length: self.length as u8, data: *data }
            }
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
