//! The routes behind `hookspan login`.

pub fn routes() -> axum::Router<std::sync::Arc<crate::bridge::Bridge>> {
    axum::Router::new()
}
