//! Sets `FPCD_VERSION` to the crate's version with its commit, such as `0.1.1+5388605`.

use std::{env, fs, process::Command};

fn git(arguments: &[&str]) -> Option<String> {
    let output = Command::new("git").args(arguments).output().ok()?;
    String::from_utf8(output.stdout).ok().filter(|_| output.status.success())
}

/// `cargo package` leaves the commit in this file.
fn packaged() -> Option<String> {
    let info = fs::read_to_string(".cargo_vcs_info.json").ok()?;
    Some(info.split_once("\"sha1\"")?.1.split('"').nth(1)?.into())
}

fn checked_out() -> Option<String> {
    // The folder may lie within another project's repository.
    git(&["ls-files", "--error-unmatch", "build.rs"])?;
    println!("cargo::rerun-if-changed={}", git(&["rev-parse", "--git-path", "logs/HEAD"])?.trim());
    git(&["rev-parse", "HEAD"])
}

fn main() {
    println!("cargo::rerun-if-env-changed=FPCD_COMMIT");
    let commit = env::var("FPCD_COMMIT")
        .ok()
        .filter(|commit| !commit.is_empty())
        .or_else(packaged)
        .or_else(checked_out);
    let suffix = commit.map(|commit| format!("+{commit:.7}")).unwrap_or_default();
    println!("cargo::rustc-env=FPCD_VERSION={}{suffix}", env!("CARGO_PKG_VERSION"));
}
