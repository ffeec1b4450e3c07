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
        self.push_first(1, [byte]);
    }

    /// Appends the first `count` of `bytes`.
    #[inline]
    pub fn push_first<const M: usize>(&mut self, count: usize, bytes: [u8; M]) {
        match self.inline.get_mut(self.length..).and_then(<[u8]>::first_chunk_mut) {
            Some(room) => (*room, self.length) = (bytes, self.length + count),
            None => self.extend(&bytes[..count]),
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
