//! The check itself, on small made-up crates.

use super::{faults, imports};

/// Each case adds code to some of these files.
const FILES: &[(&str, &str)] = &[
    ("lib.rs", "mod high; mod low;"),
    ("high/mod.rs", "mod door; mod open; mod wall; pub use door::Door; pub use open::open;"),
    ("high/door.rs", "pub struct Door;"),
    ("high/open.rs", "pub fn open() {}"),
    ("high/wall/mod.rs", "mod brick; mod paint; pub use brick::*; pub use paint::Paint as Coat;"),
    ("high/wall/brick.rs", "pub struct Brick;"),
    ("high/wall/paint.rs", "pub struct Paint;"),
    ("low.rs", "pub struct Floor;"),
];

fn faults_with(additions: &[(&str, &str)]) -> Vec<String> {
    let read = |file: &str| {
        let pieces = FILES.iter().chain(additions).filter(|(name, _)| *name == file);
        pieces.map(|(_, code)| code.to_string()).reduce(|code, more| code + &more)
    };
    faults(&imports::find(&read), &[("", &["high", "low"])])
}

#[test]
fn imports_that_point_down_pass() {
    let door = "use crate::{high::{self, wall::Brick}, low::Floor}; use log::log;
                pub(in crate::high) fn close() { high::open(); std::mem::drop(Floor) }";
    assert_eq!(faults_with(&[("high/door.rs", door)]), [""; 0]);
}

#[test]
fn an_import_that_points_up_is_named_however_it_is_written() {
    for (code, path, file) in [
        ("use crate::high::Door;", "crate::high::Door", "door"),
        ("use super::high::door::Door as Gate;", "super::high::door::Door", "door"),
        ("use crate::{high::{wall::{Coat}}};", "crate::high::wall::Coat", "wall/paint"),
        ("use crate::high::wall::Brick;", "crate::high::wall::Brick", "wall/brick"),
        ("use crate::high::door::*;", "crate::high::door::*", "door"),
        ("use crate::high::{self}; fn f() { high::open() }", "high::open", "open"),
        ("fn f() { use crate::high::open; }", "crate::high::open", "open"),
        ("fn f(_: Vec<crate::high::Door>) {}", "crate::high::Door", "door"),
        ("fn f() { m!(a: [crate::high::Door::new()]); }", "crate::high::Door::new", "door"),
        ("mod inner { use super::super::high::Door; }", "super::super::high::Door", "door"),
        ("#[cfg(any(test, unix))] use crate::high::Door;", "crate::high::Door", "door"),
        ("#[cfg(not(test))] use crate::high::Door;", "crate::high::Door", "door"),
    ] {
        let fault = format!(
            "`low` may not import `high`: src/low.rs imports `{path}` from src/high/{file}.rs"
        );
        assert_eq!(faults_with(&[("low.rs", code)]), [fault], "{code}");
    }
}

#[test]
fn code_for_tests_is_exempt() {
    for code in [
        "#[cfg(test)] use crate::high::Door;",
        "#[cfg(test)] mod tests { use crate::high::Door; }",
        "#[cfg(test)] mod in_another_file;",
        "#[cfg(all(unix, test))] fn f() { crate::high::open() }",
        "impl Floor { #[cfg(test)] fn f() { crate::high::open() } }",
        "fn f() { #[cfg(test)] crate::high::open(); }",
        "struct Room { #[cfg(test)] door: crate::high::Door }",
    ] {
        assert_eq!(faults_with(&[("low.rs", code)]), [""; 0], "{code}");
    }
}

#[test]
fn a_circle_is_seen_through_re_exports_and_named_once() {
    let additions = [
        ("high/door.rs", "use super::open;"),
        ("high/open.rs", "use super::wall::Brick;"),
        ("high/wall/brick.rs", "use crate::high::Door;"),
    ];
    let circle = "a circle:
  src/high/door.rs imports `super::open` from src/high/open.rs
  src/high/open.rs imports `super::wall::Brick` from src/high/wall/brick.rs
  src/high/wall/brick.rs imports `crate::high::Door` from src/high/door.rs";
    assert_eq!(faults_with(&additions), [circle]);
    assert_eq!(faults_with(&additions[1..]), [""; 0]);
}

#[test]
fn a_type_that_a_mod_rs_shares_with_its_files_makes_a_circle() {
    let additions = [("high/mod.rs", "struct Key;"), ("high/door.rs", "use super::Key;")];
    let circle = "a circle:
  src/high/door.rs imports `super::Key` from src/high/mod.rs
  src/high/mod.rs imports `door::Door` from src/high/door.rs";
    assert_eq!(faults_with(&additions), [circle]);
}

#[test]
fn a_folder_may_be_in_a_circle_that_none_of_its_files_is_in() {
    let additions = [
        ("high/door.rs", "use super::wall::Coat;"),
        ("high/wall/brick.rs", "use crate::high::Door;"),
    ];
    let circle = "a circle:
  src/high/door.rs imports `super::wall::Coat` from src/high/wall/paint.rs
  src/high/wall/brick.rs imports `crate::high::Door` from src/high/door.rs";
    assert_eq!(faults_with(&additions), [circle]);
}

#[test]
fn a_new_part_must_be_given_a_place() {
    let additions = [("lib.rs", "mod attic;"), ("attic.rs", "use crate::low::Floor;")];
    let fault = "`attic` needs a place in protocol-tests/layout.rs: \
                 src/attic.rs imports `crate::low::Floor` from src/low.rs";
    assert_eq!(faults_with(&additions), [fault]);
}
