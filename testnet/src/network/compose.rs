//! A testnet as a Docker Compose project.
//!
//! The project holds no secret. Its `setup` service writes keys and genesis to a volume on the
//! first start, and each node copies its home from there to a volume of its own.

use std::{fmt::Write, path::Path};

use anyhow::{Context, Result};

use super::{Place, Plan, plan::node_name};
use fpc_daemon::files::{
    home::Home,
    keys,
    text::{self, Access},
};

const PEER_PORT: u16 = 7600;
const API_PORT: u16 = 7601;
const FIRST_HOST_PORT: usize = 7700;
const TOKEN_FILE: &str = "api.token";

/// `flags` are those that describe the plan to `fpcd testnet`. `build` is the repository's root,
/// seen from the Compose file, if the project should build the image.
pub fn project(plan: &Plan, flags: &[String], build: Option<&str>) -> Result<String> {
    let list = |parts: &[&[&str]]| {
        serde_json::to_string(&parts.concat()).map(|json| json.replace("\",\"", "\", \""))
    };
    let flags: Vec<_> = flags.iter().map(String::as_str).collect();
    let setup = list(&[&["testnet", "--dir", "/data", "--for-containers"], &flags])?;
    let build = build.map(|root| {
        format!("    build:\n      context: {root}\n      dockerfile: docker/Dockerfile\n")
    });
    let mut yaml = format!(
        "\
# Written by `fpcd testnet --compose`. The `setup` service prints the dashboard's address and token.
x-fpcd: &fpcd
  image: ${{FPCD_IMAGE:-fpcd:local}}
  # Or Compose v2 would first look for it in a registry.
  pull_policy: ${{FPCD_PULL:-never}}
  read_only: true
  cap_drop: [ALL]

x-node: &node
  <<: *fpcd
  depends_on:
    setup:
      condition: service_completed_successfully

services:
  setup:
    <<: *fpcd
{}    command: {setup}
    network_mode: none
    healthcheck:
      disable: true
    volumes: [\"setup:/data\"]
",
        build.unwrap_or_default()
    );
    let mut load = vec!["load".to_owned(), "--token-file".into(), format!("/setup/{TOKEN_FILE}")];
    for index in 0..plan.nodes {
        let (name, port) = (node_name(index), FIRST_HOST_PORT + index);
        let strategy = plan.adversaries.get(&index).and_then(|script| script.label());
        let misbehave: Vec<_> =
            strategy.iter().flat_map(|strategy| ["--misbehave", strategy]).collect();
        let command = list(&[&["run", "--copy-home-from", &format!("/setup/{name}")], &misbehave])?;
        write!(
            yaml,
            "
  {name}:
    <<: *node
    command: {command}
    ports: [\"127.0.0.1:{port}:{API_PORT}\"]
    volumes: [\"{name}:/data\", \"setup:/setup:ro\"]
"
        )?;
        load.extend(strategy.is_none().then(|| format!("{name}:{API_PORT}")));
    }
    let load = list(&[&load.iter().map(String::as_str).collect::<Vec<_>>()])?;
    write!(
        yaml,
        "
  load:
    <<: *node
    profiles: [load]
    command: {load}
    healthcheck:
      disable: true
    volumes: [\"setup:/setup:ro\"]

volumes:
  setup:
"
    )?;
    (0..plan.nodes).try_for_each(|index| writeln!(yaml, "  {}:", node_name(index)))?;
    Ok(yaml)
}

/// What the `setup` service does. Returns the address of the first node's dashboard.
pub fn set_up(plan: &Plan, folder: &Path) -> Result<String> {
    // The token is written last, so it marks a setup that is whole.
    let token_file = folder.join(TOKEN_FILE);
    if !token_file.exists() {
        let mut plan = plan.clone();
        plan.settings.token_file = Some(TOKEN_FILE.into());
        let place = |index| {
            let (listen, api) =
                (plan.address("/ip4/0.0.0.0", PEER_PORT)?, ([0; 4], API_PORT).into());
            Ok(Place {
                listen,
                dial: plan.address(&format!("/dns4/{}", node_name(index)), PEER_PORT)?,
                api,
            })
        };
        let (members, _) =
            plan.write(folder, &(0..plan.nodes).map(place).collect::<Result<Vec<_>>>()?)?;
        let token = keys::new_token();
        for home in members.iter().map(|member| member.home.path()).chain([folder]) {
            text::write(&home.join(TOKEN_FILE), &token, Access::OwnerOnly)?;
        }
    }
    Ok(format!("http://127.0.0.1:{FIRST_HOST_PORT}/#token={}", keys::read_token(&token_file)?))
}

/// Fills an empty home. The key comes last, so that an interrupted copy is done again.
pub fn copy_home(from: &Home, to: &Home) -> Result<()> {
    if to.node_key().exists() {
        return Ok(());
    }
    let entries = std::fs::read_dir(from.path())
        .with_context(|| format!("cannot read {}", from.path().display()))?;
    let mut files = entries.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    // The database is the node's own, and is not text.
    files.retain(|file| *file != from.database());
    files.sort_by_key(|file| *file == from.node_key());
    files.iter().try_for_each(|file| {
        let content = text::read(file, fpc_daemon::files::mana::MAX_MANA_BYTES)?;
        text::write(&to.path().join(file.strip_prefix(from.path())?), &content, Access::OwnerOnly)
    })
}
