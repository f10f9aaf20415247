//! Links the binary with packaging/layout.ld, which keeps the resident size down.

use std::path::PathBuf;
use std::process::Command;
use std::{env, fs, io};

const LAYOUT: &str = "packaging/layout.ld";

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-changed={LAYOUT}");
    let flag = format!("-T{}", env::current_dir()?.join(LAYOUT).display());
    if variable("CARGO_CFG_TARGET_OS") == "linux" && links_with(&flag)? {
        println!("cargo::rustc-link-arg-bins={flag}");
    }
    Ok(())
}

/// GNU ld and LLD read the script. Any other linker goes without, at a small cost in memory.
fn links_with(flag: &str) -> io::Result<bool> {
    let folder = PathBuf::from(variable("OUT_DIR"));
    let source = folder.join("probe.rs");
    fs::write(&source, "fn main() {}")?;
    let flags = variable("CARGO_ENCODED_RUSTFLAGS");
    let mut rustc = Command::new(variable("RUSTC"));
    rustc.arg(source).arg("--out-dir").arg(&folder);
    rustc.args(["--target", &variable("TARGET")]).arg(format!("-Clink-arg={flag}"));
    rustc.args(env::var("RUSTC_LINKER").map(|linker| format!("-Clinker={linker}")));
    rustc.args(flags.split('\x1f').filter(|flag| !flag.is_empty()));
    Ok(rustc.output()?.status.success())
}

fn variable(name: &str) -> String {
    env::var(name).unwrap_or_default()
}
