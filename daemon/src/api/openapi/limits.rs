//! The patterns and limits of what clients send, from the constants that enforce them.

use fpc_proto::mana::MAX_HOLDERS;
use serde_json::{Value, json};

use crate::api::{
    node::MAX_PEERS,
    spends::MAX_SPEND_BYTES,
    submit::{MAX_SPENDS_PER_VOTE, MAX_VOTES_PER_REQUEST},
    votes::MAX_PAGE,
    waiting::MAX_WAIT_SECONDS,
};

fn vote_id() -> Value {
    json!({"type": "string", "pattern": "^(0[xX])?[0-9a-fA-F]{64}$"})
}

fn spend() -> Value {
    json!({
        "type": "string", "minLength": 1, "maxLength": MAX_SPEND_BYTES, "pattern": "^[^\u{fffd}]+$",
        "description": format!("At most {MAX_SPEND_BYTES} bytes as UTF-8"),
    })
}

fn whole(least: u64, most: u64) -> Value {
    json!({"type": "integer", "minimum": least, "maximum": most})
}

fn parameter(path: &str, name: &str) -> Option<Value> {
    Some(match (path, name) {
        (_, "id") | ("/v1/votes", "after") => vote_id(),
        (_, "after" | "from" | "epoch" | "checkpoint" | "Last-Event-ID") => whole(0, u64::MAX),
        ("/v1/peers", "limit") => whole(0, MAX_PEERS as u64),
        (_, "limit") => whole(1, MAX_PAGE as u64),
        (_, "number") => json!({"type": "string", "pattern": "^(latest|[0-9]{1,18})$"}),
        (_, "wait") => json!({"type": "number", "minimum": 0, "maximum": MAX_WAIT_SECONDS}),
        (_, "spend" | "spends") => spend(),
        _ => return None,
    })
}

fn merge(schema: &mut Value, more: Value) {
    more.as_object().into_iter().flatten().for_each(|(key, value)| schema[key] = value.clone());
}

pub fn describe(document: &mut Value) {
    for (path, route) in document["paths"].as_object_mut().into_iter().flatten() {
        let operations = route.as_object_mut().into_iter().flat_map(|route| route.values_mut());
        let parameters = operations.filter_map(|it| it.get_mut("parameters")?.as_array_mut());
        for given in parameters.flatten() {
            if let Some(schema) = given["name"].as_str().and_then(|name| parameter(path, name)) {
                given["schema"] = schema;
            }
        }
    }
    let schemas = &mut document["components"]["schemas"];
    for form in schemas["Rows"]["oneOf"].as_array_mut().into_iter().flatten() {
        merge(form, json!({"minItems": 1, "maxItems": MAX_HOLDERS}));
    }
    let vote = &mut schemas["NewVote"];
    merge(&mut vote["properties"]["id"], vote_id());
    merge(
        &mut vote["properties"]["spends"],
        json!({"items": spend(), "maxItems": MAX_SPENDS_PER_VOTE}),
    );
    merge(
        &mut vote["properties"]["parents"],
        json!({"items": vote_id(), "maxItems": MAX_SPENDS_PER_VOTE}),
    );
    vote["not"] = json!({
        "required": ["invalid", "opinion"],
        "properties": {"invalid": {"const": true}, "opinion": {"const": "like"}},
    });
    schemas["OneOrMany"]["oneOf"][1]["maxItems"] = MAX_VOTES_PER_REQUEST.into();
    schemas["Vote"]["properties"]["id"]["pattern"] = "^[0-9a-f]{64}$".into();
    schemas["ManaRow"]["properties"]["node"]["pattern"] =
        "^12D3KooW[1-9A-HJ-NP-Za-km-z]{44}$".into();
    // Only a client uses this kind, for those that it does not know.
    if let Some(kinds) = schemas["EventKind"]["enum"].as_array_mut() {
        kinds.retain(|kind| kind != "other");
    }
}
