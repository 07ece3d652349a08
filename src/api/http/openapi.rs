//! Serves /openapi.json, adding the security scheme and the error response to what utoipa derives
//! from the handlers.

use axum::http::header;
use axum::routing::{MethodRouter, get};
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa::openapi::{Content, Info, OpenApi, Ref, ResponseBuilder};
use utoipa::{PartialSchema, ToSchema};

use crate::api::error::ApiError;

pub fn serve<S: Clone + Send + Sync + 'static>(mut api: OpenApi) -> MethodRouter<S> {
    api.info = Info::new("pghold", env!("CARGO_PKG_VERSION"));
    api.info.description = Some(env!("CARGO_PKG_DESCRIPTION").into());
    let components = api.components.get_or_insert_default();
    components
        .add_security_scheme("token", SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer)));
    components.schemas.insert(ApiError::name().into(), ApiError::schema());
    let error = Content::new(Some(Ref::from_schema_name(ApiError::name())));
    let error =
        ResponseBuilder::new().description("An error").content("application/json", error).build();
    for item in api.paths.paths.values_mut() {
        for operation in [&mut item.get, &mut item.post].into_iter().flatten() {
            operation.responses.responses.insert("default".into(), error.clone().into());
            // Handlers' names are unique only within a module, so prefix each with its tag.
            let tag = operation.tags.iter().flatten().next().cloned().unwrap_or_default();
            operation.operation_id =
                operation.operation_id.take().map(|name| format!("{tag}_{name}"));
        }
    }
    let json = bytes::Bytes::from(api.to_json().unwrap_or_default());
    get(async move || ([(header::CONTENT_TYPE, "application/json")], json))
}
