//! The routes behind `hookspan hooks`.

pub fn routes() -> axum::Router<std::sync::Arc<crate::bridge::Bridge>> {
    axum::Router::new()
}
