//! Unpacks zstd, gzip and xz, which are known by their first bytes.

use std::io::{self, BufReader, Read};

use flate2::read::MultiGzDecoder;
use lzma_rust2::XzReader;

/// Enough to tell the formats apart.
pub const MAGIC_BYTES: u64 = 6;

/// Traces packed with `zstd --long` need more than the decoder allows by default.
const ZSTD_WINDOW_LOG: u32 = if usize::BITS < 64 { 30 } else { 31 };

/// The content of `file`, which begins with `magic`. Parts joined with `cat` are all read.
pub fn unpack(magic: &[u8], file: impl Read + 'static) -> io::Result<Box<dyn Read>> {
    Ok(match magic {
        // The second form is the skippable frame with which pzstd begins.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            let mut decoder = zstd::Decoder::new(file)?;
            decoder.window_log_max(ZSTD_WINDOW_LOG)?;
            Box::new(Explained("zstd", decoder))
        }
        [0x1f, 0x8b, 8, ..] => Box::new(Explained("gzip", MultiGzDecoder::new(file))),
        [0xfd, b'7', b'z', b'X', b'Z', 0] => {
            Box::new(Explained("xz", XzReader::new(BufReader::new(file), true)))
        }
        _ => Box::new(file),
    })
}

/// Puts a decoder's terse errors, such as "incomplete frame", in context.
struct Explained<R>(&'static str, R);

impl<R: Read> Read for Explained<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.1.read(buffer).map_err(|error| {
            let fault = match error.kind() {
                io::ErrorKind::Interrupted => return error,
                io::ErrorKind::UnexpectedEof => "truncated",
                _ => "damaged",
            };
            io::Error::other(format!("the {} data is {fault} ({error})", self.0))
        })
    }
}
