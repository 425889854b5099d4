//! Names and text inside statements that take no parameters there.

pub fn identifier(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// The escape syntax means the same whatever `standard_conforming_strings` is.
pub fn literal(text: &str) -> String {
    format!("E'{}'", text.replace('\\', "\\\\").replace('\'', "''"))
}

/// A function's body, in a form that a person can read.
pub fn body(text: &str) -> String {
    let mut tag = String::from("$body");
    while text.contains(&tag) {
        tag.push('_');
    }
    format!("{tag}$\n{text}{tag}$")
}
