//! Colours that readers with any common colour blindness can tell apart, from the schemes of Okabe
//! and Ito and of Paul Tol.

use plotters::style::RGBColor;

pub const INK: RGBColor = RGBColor(0x22, 0x22, 0x22);
pub const FAINT_INK: RGBColor = RGBColor(0x59, 0x59, 0x59);
pub const GRID: RGBColor = RGBColor(0xe4, 0xe4, 0xe4);

/// A cache has the same colour in every chart. What is no cache is grey.
pub fn cache(name: &str) -> RGBColor {
    match name {
        "blockwash" => RGBColor(0x00, 0x72, 0xb2),
        "blockwash-inline" => RGBColor(0x56, 0xb4, 0xe9),
        "lru" => INK,
        "quick_cache" => RGBColor(0xe6, 0x9f, 0x00),
        "moka" => RGBColor(0xcc, 0x79, 0xa7),
        // The throughput benchmark's foyer is the one with S3-FIFO.
        "foyer" | "foyer-s3fifo" => RGBColor(0x00, 0x9e, 0x73),
        "foyer-tinylfu" => RGBColor(0xd5, 0x5e, 0x00),
        "foyer-sieve" => RGBColor(0x88, 0x88, 0x88),
        "segcache" => RGBColor(0x88, 0x22, 0x55),
        _ => RGBColor(0xc8, 0xc8, 0xc8),
    }
}

/// Light enough to write on. The colours repeat, but neighbours always differ.
pub fn tenant(number: usize) -> RGBColor {
    const COLOURS: [RGBColor; 7] = [
        RGBColor(0x77, 0xaa, 0xdd),
        RGBColor(0xee, 0xdd, 0x88),
        RGBColor(0xee, 0x88, 0x66),
        RGBColor(0x44, 0xbb, 0x99),
        RGBColor(0xff, 0xaa, 0xbb),
        RGBColor(0xaa, 0xaa, 0x00),
        RGBColor(0x99, 0xdd, 0xff),
    ];
    COLOURS[number % COLOURS.len()]
}
