//! The dashboard's files, embedded in the binary. They hold no data, so they need no token.

use axum::{Router, http::header, routing::get};

use super::Api;

const FILES: [(&str, &str, &str); 6] = [
    ("/", "text/html; charset=utf-8", include_str!("index.html")),
    ("/dashboard/style.css", "text/css; charset=utf-8", include_str!("style.css")),
    ("/dashboard/app.js", "text/javascript; charset=utf-8", include_str!("app.js")),
    ("/dashboard/charts.js", "text/javascript; charset=utf-8", include_str!("charts.js")),
    ("/dashboard/votes.js", "text/javascript; charset=utf-8", include_str!("votes.js")),
    ("/dashboard/dom.js", "text/javascript; charset=utf-8", include_str!("dom.js")),
];

pub fn has(path: &str) -> bool {
    FILES.iter().any(|(known, ..)| *known == path)
}

pub fn routes() -> Router<Api> {
    FILES.into_iter().fold(Router::new(), |router, (path, kind, content)| {
        router.route(path, get(move || async move { ([(header::CONTENT_TYPE, kind)], content) }))
    })
}
