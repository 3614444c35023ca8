//! The schemas of proofs and certificates, whose types live in a crate that knows no OpenAPI.

use serde_json::{Value, json};

pub fn named(schema: &str) -> Value {
    json!({"$ref": format!("#/components/schemas/{schema}")})
}

fn list(items: Value) -> Value {
    json!({"type": "array", "items": items})
}

fn object(description: &str, properties: Value) -> Value {
    let required: Vec<_> = properties.as_object().into_iter().flat_map(|it| it.keys()).collect();
    json!({"type": "object", "description": description, "required": required, "properties": properties})
}

pub fn describe(document: &mut Value) {
    let number = json!({"type": "integer", "format": "int64", "minimum": 0});
    let hash = json!({"type": "string", "pattern": "^[0-9a-f]{64}$"});
    let hex = json!({"type": "string", "pattern": "^([0-9a-f]{2})*$"});
    let (hashes, text) = (list(hash.clone()), json!({"type": "string"}));
    let schemas = &mut document["components"]["schemas"];
    schemas["Excerpt"] = object(
        "One entry of a signed statement, with its Merkle paths",
        json!({
            "len": number, "index": number, "ids": hashes, "ids_path": hashes,
            "opinions": hex, "opinions_path": hashes, "signature": hex,
        }),
    );
    schemas["Proof"] = object(
        "Shows that node `id` both liked and disliked one vote in one round",
        json!({
            "version": number, "id": text, "network": hash, "round": number, "vote": hash,
            "like": named("Excerpt"), "dislike": named("Excerpt"),
        }),
    );
    schemas["Signed"] = object(
        "One holder's signed stance on the vote",
        json!({"node": text, "stances": hex, "path": hashes, "signature": hex}),
    );
    schemas["Signers"] = object(
        "The vote's place in one list, and those who signed that list",
        json!({
            "len": number, "index": number, "ids": hashes, "seals": hashes, "path": hashes,
            "signers": list(named("Signed")),
        }),
    );
    schemas["Quorum"] = object(
        "What more than 2/3 of the mana signed on one vote in one round",
        json!({"epoch": number, "round": number, "lists": list(named("Signers"))}),
    );
    schemas["Loss"] = object(
        "The winner, whose quorum a loser's certificate holds",
        json!({"id": hash, "spends": list(text.clone()), "issuer": text, "signature": hex}),
    );
    schemas["Certificate"] = object(
        "The proof of a decision",
        json!({
            "version": number, "network": hash, "epoch": number, "table": hash, "id": hash,
            "opinion": named("Opinion"), "spends": list(text.clone()),
            "lost_to": {"oneOf": [{"type": "null"}, named("Loss")]}, "quorum": named("Quorum"),
        }),
    );
    schemas["Contradiction"] = object(
        "Two valid certificates that cannot both be right",
        json!({"own": named("Certificate"), "other": named("Certificate")}),
    );
    schemas["Inclusion"] = object(
        "The proof that a vote has won, with these spends and at this position",
        json!({
            "version": number, "position": number, "id": hash, "spends": list(text), "checkpoint": number,
            "checkpoint_size": number, "path": hashes, "certificate": named("Certificate"),
        }),
    );
    schemas["Checkpoint"]["properties"]["certificate"] =
        json!({"oneOf": [{"type": "null"}, named("Certificate")]});
    schemas["Epochs"]["properties"]["amendments"]["items"] = named("Certificate");
    for (path, schema) in [
        ("/v1/proofs", list(named("Proof"))),
        ("/v1/contradictions", list(named("Contradiction"))),
        ("/v1/votes/{id}/inclusion", named("Inclusion")),
        ("/v1/votes/{id}/certificate", named("Certificate")),
    ] {
        let answer = &mut document["paths"][path]["get"]["responses"]["200"];
        answer["content"]["application/json"]["schema"] = schema;
    }
}
