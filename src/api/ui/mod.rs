//! The dashboard's files, from inside the binary; docs/dashboard.md describes it.
//!
//! They hold no data and so need no token. The page shows what agents wrote, so its
//! content security policy lets it run only these files and parse no text as markup.
//!
//! The files in `files/` are ES modules and CSS, served as they are. A new one must be listed here.

use axum::Router;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use axum::routing::get;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

const PAGE: &str = include_str!("files/index.html");

macro_rules! files {
    ($($name:literal)+) => { &[$(($name, include_str!(concat!("files/", $name)))),+] };
}

const FILES: &[(&str, &str)] = files! {
    "agents.js" "alerts.js" "api.js" "base.css" "controls.css" "decide.js" "dialog.css"
    "dialog.js" "dom.js" "facts.js" "grants.js" "history.js" "impact.css" "impact.js" "keys.js"
    "layout.css" "lexer.js" "lists.css" "live.js" "logo.svg" "main.js" "queue.js" "records.js"
    "request.css" "request.js" "signin.js" "split.js" "sql.css" "sql.js" "summary.js" "text.js"
    "time.js" "topbar.js" "undo.js" "widgets.js"
};

pub fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    // Links are relative, for a proxy may add a prefix. From `/ui` they start a folder higher.
    let pages = Router::new()
        .route("/ui", get(async || answer("index.html", PAGE.replace("=\"./", "=\"ui/"))))
        .route("/ui/", get(async || answer("index.html", PAGE)));
    FILES.iter().fold(pages, |router, &(name, content)| {
        router.route(&format!("/ui/{name}"), get(move || async move { answer(name, content) }))
    })
}

fn answer(name: &str, content: impl IntoResponse) -> Response {
    let content_type = match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("js") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "application/octet-stream",
    };
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::REFERRER_POLICY, "no-referrer"),
    ];
    (headers, content).into_response()
}
