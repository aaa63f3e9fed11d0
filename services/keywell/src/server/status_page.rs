//! The page at `/` of the admin listener. It needs no token, so it shows only aggregates.

use axum::{
    Router,
    http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS},
    routing::get,
};

/// Nothing inline, nothing from elsewhere, and no string may become markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
    img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

const HTML: &str = "text/html; charset=utf-8";
const CSS: &str = "text/css; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";

const FILES: [(&str, &str, &str); 8] = [
    ("/", HTML, include_str!("status_page/index.html")),
    ("/page/style.css", CSS, include_str!("status_page/style.css")),
    ("/page/figures.js", SCRIPT, include_str!("status_page/figures.js")),
    ("/page/format.js", SCRIPT, include_str!("status_page/format.js")),
    ("/page/history.js", SCRIPT, include_str!("status_page/history.js")),
    ("/page/main.js", SCRIPT, include_str!("status_page/main.js")),
    ("/page/plot.js", SCRIPT, include_str!("status_page/plot.js")),
    ("/page/verdict.js", SCRIPT, include_str!("status_page/verdict.js")),
];

pub fn router() -> Router {
    FILES.into_iter().fold(Router::new(), |router, (path, content_type, text)| {
        let headers = [
            (CONTENT_TYPE, content_type),
            (CONTENT_SECURITY_POLICY, POLICY),
            (X_CONTENT_TYPE_OPTIONS, "nosniff"),
            // An upgrade must not mix old scripts with a new page.
            (CACHE_CONTROL, "no-cache"),
        ];
        router.route(path, get(async move || (headers, text)))
    })
}
