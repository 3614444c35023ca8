//! Files that hold secrets. No error quotes their content.

use std::{os::unix::fs::PermissionsExt, path::Path};

use anyhow::{Context, Result, anyhow, ensure};
use ed25519_dalek::SigningKey;
use fpc_proto::NodeId;
use serde::{Deserialize, Serialize};

use super::{
    home::Home,
    text::{self, Access, MAX_FILE_BYTES},
};

const MIN_TOKEN_CHARS: usize = 16;

#[derive(Serialize, Deserialize)]
struct SecretFile {
    version: u64,
    /// The node that owns the secret.
    id: NodeId,
    #[serde(with = "hex")]
    secret: [u8; 32],
}

pub fn write_secret(path: &Path, id: NodeId, secret: [u8; 32]) -> Result<()> {
    text::write_json(path, &SecretFile { version: 1, id, secret }, Access::OwnerOnly)
}

pub fn read_secret(path: &Path) -> Result<(NodeId, [u8; 32])> {
    let (content, shown) = (text::read(path, MAX_FILE_BYTES)?, path.display());
    let mode = path.metadata()?.permissions().mode();
    ensure!(
        mode & 0o077 == 0,
        "other users can access the key file {shown}; run `chmod 600 {shown}`"
    );
    let hide_content = |error: anyhow::Error| match error.downcast_ref::<serde_json::Error>() {
        Some(error) => anyhow!("it is damaged at line {}; restore it from a backup", error.line()),
        None => error,
    };
    let file: SecretFile = (text::parse_json(&content).map_err(hide_content))
        .with_context(|| format!("{shown} is not a valid key file"))?;
    Ok((file.id, file.secret))
}

pub fn create_node_key(path: &Path) -> Result<SigningKey> {
    let key = SigningKey::from_bytes(&rand::random());
    write_secret(path, NodeId::of(&key), key.to_bytes())?;
    Ok(key)
}

pub fn read_or_create_node_key(path: &Path) -> Result<SigningKey> {
    if path.exists() { read_node_key(path) } else { create_node_key(path) }
}

pub fn read_node_key(path: &Path) -> Result<SigningKey> {
    ensure!(
        path.exists(),
        "the key file {} is missing; `fpcd init` creates a node",
        path.display()
    );
    let (id, secret) = read_secret(path)?;
    let key = SigningKey::from_bytes(&secret);
    ensure!(
        NodeId::of(&key) == id,
        "the key file {} is damaged: its secret does not belong to its id; restore it from a backup",
        path.display()
    );
    Ok(key)
}

/// That of the key which the home is about to move to.
pub fn next_id(home: &Home) -> Option<NodeId> {
    read_node_key(&home.next_key()).ok().map(|key| NodeId::of(&key))
}

pub fn new_token() -> String {
    hex::encode(rand::random::<[u8; 24]>())
}

pub fn read_token(path: &Path) -> Result<String> {
    let token = text::read(path, MAX_FILE_BYTES)?.trim().to_owned();
    ensure!(
        token.len() >= MIN_TOKEN_CHARS && token.bytes().all(|byte| byte.is_ascii_graphic()),
        "the token in {} must be at least {MIN_TOKEN_CHARS} ASCII characters without spaces",
        path.display()
    );
    Ok(token)
}
