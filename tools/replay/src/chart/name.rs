//! Tenants' names as headings. They come from file names, so they can be anything.

/// What fits above the narrowest panel, in halves of a small letter.
const WIDTH: usize = 64;

/// Replaces what XML cannot hold, and cuts the middle out of a long name: files of one family
/// mostly differ at the end. The SVG backend escapes the rest.
pub fn heading(name: &str) -> String {
    let forbidden = |c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}');
    let name = name.replace(forbidden, "\u{fffd}");
    if name.chars().map(width).sum::<usize>() <= WIDTH {
        return name;
    }
    let (head, tail) = (half(name.chars()), half(name.chars().rev()));
    head.into_iter().chain(['…']).chain(tail.into_iter().rev()).collect()
}

fn half(chars: impl Iterator<Item = char>) -> Vec<char> {
    let mut used = 0;
    let fits = |&c: &char| {
        used += width(c);
        used < WIDTH / 2
    };
    chars.take_while(fits).collect()
}

/// The viewer chooses the font, so this is a guess, on the safe side.
fn width(c: char) -> usize {
    match c {
        'm' | 'w' | 'M' | 'W' | '@' | '%' | '\u{80}'.. => 4,
        'A'..='Z' | '&' => 3,
        _ => 2,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_name_keeps_both_ends() {
        assert_eq!(heading("orders"), "orders");
        assert_eq!(
            heading("production-cluster-europe-north-shard-0017"),
            "production-clus…orth-shard-0017"
        );
        assert_eq!(heading(&"表".repeat(17)), format!("{0}…{0}", "表".repeat(7)));
    }
}
