//! The bytes of a trace: decompressed, decoded and readable more than once.

use std::fs::File;
use std::io::{self, BufReader, Cursor, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use encoding_rs_io::DecodeReaderBytesBuilder;
use tempfile::{NamedTempFile, TempPath};

use super::compression;
use super::lines::Lines;

/// The path that stands for standard input.
pub const STANDARD_INPUT: &str = "-";

pub enum Input {
    File(PathBuf),
    /// What came through a pipe, which could be read only once.
    Copy(TempPath),
}

impl Input {
    pub fn open(path: &Path) -> Result<Self> {
        if path == Path::new(STANDARD_INPUT) {
            return Self::copy(io::stdin().lock());
        }
        let metadata = path.metadata()?;
        ensure!(!metadata.is_dir(), "this is a folder; name the traces in it");
        if metadata.is_file() {
            Ok(Self::File(path.to_owned()))
        } else {
            Self::copy(File::open(path)?)
        }
    }

    fn copy(mut pipe: impl Read) -> Result<Self> {
        let mut copy = NamedTempFile::new().context("cannot make a temporary file")?;
        io::copy(&mut pipe, &mut copy).context("cannot copy it to a temporary file")?;
        Ok(Self::Copy(copy.into_temp_path()))
    }

    /// The content from its start, decompressed.
    pub fn bytes(&self) -> Result<Box<dyn Read>> {
        let mut file = match self {
            Self::File(path) => File::open(path)?,
            Self::Copy(path) => File::open(path)?,
        };
        let magic = read_head(&mut file, compression::MAGIC_BYTES)?;
        Ok(compression::unpack(&magic, Cursor::new(magic.clone()).chain(file))?)
    }

    /// The first bytes of the content.
    pub fn head(&self) -> Result<Vec<u8>> {
        read_head(&mut self.bytes()?, 512).context("at its start")
    }

    /// The lines after the first `skip`. UTF-16 with a byte-order mark becomes UTF-8. Anything else
    /// passes as it is, since a key's bytes tell it from the others in any code page.
    pub fn lines(&self, skip: u64) -> Result<Lines> {
        let text = DecodeReaderBytesBuilder::new()
            .utf8_passthru(true)
            .strip_bom(true)
            .build(self.bytes()?);
        let mut lines = Lines::new(Box::new(BufReader::with_capacity(1 << 16, text)));
        while lines.number() < skip && lines.advance()? {}
        Ok(lines)
    }
}

fn read_head(reader: &mut impl Read, len: u64) -> io::Result<Vec<u8>> {
    let mut head = Vec::new();
    reader.take(len).read_to_end(&mut head)?;
    Ok(head)
}
