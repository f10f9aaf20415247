//! The status page as one HTML document, and the Content-Security-Policy that allows only its own
//! script and style.
//!
//! It imports nothing from the rest of the crate: the script fetches its figures over HTTP.

use std::sync::LazyLock;

use aws_lc_rs::digest::{SHA256, digest};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;

const STYLE: &str = include_str!("page.css");
/// The script's modules, each after those that it imports.
const MODULES: [&str; 4] = [
    include_str!("format.js"),
    include_str!("figures.js"),
    include_str!("verdict.js"),
    include_str!("page.js"),
];

/// Joins the modules into one, so that the page is a single document. For that, each `import` must
/// fit on one line, and no two modules may declare the same name.
fn script() -> String {
    let lines = MODULES.iter().flat_map(|module| module.split_inclusive('\n'));
    lines.filter(|line| !line.starts_with("import ")).collect()
}

pub(super) struct StatusPage {
    pub(super) html: String,
    /// The Content-Security-Policy.
    pub(super) policy: String,
}

pub(super) static PAGE: LazyLock<StatusPage> = LazyLock::new(|| {
    let hash = |text: &str| STANDARD.encode(digest(&SHA256, text.as_bytes()));
    let script = script();
    StatusPage {
        html: include_str!("page.html")
            .replace("<!-- page.css -->", &format!("<style>{STYLE}</style>"))
            .replace("<!-- page.js -->", &format!(r#"<script type="module">{script}</script>"#)),
        policy: format!(
            "default-src 'none'; style-src 'sha256-{}'; script-src 'sha256-{}'; img-src data:; \
             connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
            hash(STYLE),
            hash(&script),
        ),
    }
});
