//! Imports point one way: among the modules of one folder, none leads back to itself.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::{Path, PathBuf},
};

use crate::support::repository;

type ModulePath = Vec<String>;

fn sources(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let files = entries.flat_map(|path| if path.is_dir() { sources(&path) } else { vec![path] });
    files.filter(|path| path.extension().is_some_and(|extension| extension == "rs")).collect()
}

/// `a::{b, c::d}` gives `a::b` and `a::c::d`.
fn expand(tree: &str) -> Vec<ModulePath> {
    let (mut paths, mut path, mut depths) = (Vec::new(), ModulePath::new(), vec![0]);
    let spaced =
        tree.replace("::", " ").replace('{', " { ").replace('}', " , } ").replace(',', " , ");
    for token in spaced.split_whitespace().chain([","]) {
        match token {
            "{" => depths.push(path.len()),
            "}" => _ = depths.pop(),
            "," => {
                paths.push(path.clone());
                path.truncate(depths[depths.len() - 1]);
            }
            name => path.push(name.into()),
        }
    }
    paths
}

/// What the file's top-level `use` lines name, from the crate's root.
fn imports(module: &ModulePath, text: &str) -> Vec<ModulePath> {
    let trees = text
        .split("\nuse ")
        .chain(text.split("\npub use "))
        .filter_map(|rest| rest.split_once(';'));
    let absolute = |path: ModulePath| match path.first()?.as_str() {
        "crate" => Some(path[1..].to_vec()),
        "self" => Some([module, &path[1..]].concat()),
        "super" => Some([&module[..module.len() - 1], &path[1..]].concat()),
        _ => None,
    };
    trees.flat_map(|(tree, _)| expand(tree)).filter_map(absolute).collect()
}

fn cycles(root: &Path) -> Vec<ModulePath> {
    let modules: BTreeMap<_, _> = (sources(root).into_iter())
        .map(|file| {
            let path = file.strip_prefix(root).unwrap().with_extension("");
            let parts = path.iter().map(|part| part.to_str().unwrap().to_owned());
            let module: ModulePath =
                parts.filter(|part| !["mod", "lib"].contains(&&**part)).collect();
            let named = imports(&module, &format!("\n{}", fs::read_to_string(&file).unwrap()));
            (module, named)
        })
        .collect();
    // A name that a parent re-exports stands for the child that defines it.
    let define = |path: &ModulePath| {
        let parent = (0..=path.len()).rev().find(|&len| modules.contains_key(&path[..len]));
        let (parent, rest) = path.split_at(parent.unwrap_or(0));
        let mut exported = modules.get(parent).into_iter().flatten();
        exported
            .find(|name| name.starts_with(parent) && name.last() == rest.first())
            .unwrap_or(path)
            .clone()
    };
    let mut edges = BTreeSet::new();
    for (module, named) in &modules {
        for target in named.iter().map(define) {
            let shared = module.iter().zip(&target).take_while(|(one, other)| one == other).count();
            if let Some((from, to)) = module.get(..=shared).zip(target.get(..=shared)) {
                edges.insert((from.to_vec(), to.to_vec()));
            }
        }
    }
    // What remains after the leaves are taken away, again and again, lies on a cycle or leads to one.
    while let Some(leaf) =
        edges.iter().find(|(_, to)| edges.iter().all(|(from, _)| from != to)).cloned()
    {
        edges.remove(&leaf);
    }
    edges.into_iter().map(|(from, to)| vec![from.join("::"), to.join("::")]).collect()
}

#[test]
fn no_two_modules_import_each_other() {
    for name in ["proto", "lab", "sim", "client", "daemon", "testnet", "node"] {
        assert_eq!(
            cycles(&repository().join(name).join("src")),
            Vec::<ModulePath>::new(),
            "{name}"
        );
    }
}

#[test]
fn a_cycle_through_a_re_export_is_found() {
    let folder = tempfile::tempdir().unwrap();
    let files =
        [("lib", "pub use self::{a::A, b::B};"), ("a", "use crate::B;"), ("b", "use super::a::A;")];
    for (name, text) in files {
        fs::write(folder.path().join(name).with_extension("rs"), text).unwrap();
    }
    assert_eq!(cycles(folder.path()), [["a", "b"], ["b", "a"]]);
}
