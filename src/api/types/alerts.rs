//! The JSON of alerts.

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::approval::view::Time;
use crate::store::AlertId;

#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Alert)]
pub struct AlertView {
    pub id: AlertId,
    pub kind: String,
    pub agent_id: String,
    pub message: String,
    pub created_at: Time,
    pub acknowledged_by: Option<String>,
    pub acknowledged_at: Option<Time>,
}

#[derive(Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct ListQuery {
    /// `open`, the default, or `all`.
    pub status: Option<String>,
    pub agent_id: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Alerts {
    pub alerts: Vec<AlertView>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct OneAlert {
    pub alert: AlertView,
}
