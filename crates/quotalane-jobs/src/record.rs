//! What is stored of a job beside its bodies, as JSON. Fields may be added, but none may change.

use bytes::Bytes;
use http::Request;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use jiff::Timestamp;
use quotalane_http::host_for;
use quotalane_providers::Endpoint;
use quotalane_runtime::layers::errors::invalid;
use quotalane_runtime::{Call, Error};
use quotalane_store::jobs::StoreError;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub(crate) trait Record: Serialize + DeserializeOwned {
    fn write(&self) -> String {
        // Only a map with keys other than text could fail.
        serde_json::to_string(self).unwrap_or_default()
    }

    fn read(text: &str) -> Result<Self, StoreError> {
        let text = if text.is_empty() { "{}" } else { text };
        serde_json::from_str(text)
            .map_err(|_| StoreError("it has a record that cannot be read".into()))
    }
}

/// All that decides when a job can go, so that none waits behind one that cannot.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Queue {
    pub(crate) lane: String,
    pub(crate) model: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) tenant: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) feature: Option<String>,
    pub(crate) path: String,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) headers: Vec<(String, String)>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(crate) off_peak: bool,
    /// A batch has failed its jobs, so they are in no other.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(crate) direct: bool,
}

/// What else a job was submitted with.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct About {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) custom_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) prompt_version: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) not_before: Option<Timestamp>,
}

/// How its last attempt went.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Note {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) status: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) cause: Option<String>,
}

impl Record for Queue {}
impl Record for About {}
impl Record for Note {}

impl Note {
    pub(crate) fn text(status: Option<u16>, cause: Option<String>) -> String {
        Self { status, cause }.write()
    }
}

impl Queue {
    /// Its lane and tags.
    pub(crate) fn call(&self) -> Call {
        (Call::from_request().lane(&self.lane))
            .tenant(self.tenant.as_deref().unwrap_or_default())
            .feature(self.feature.as_deref().unwrap_or_default())
    }

    /// One of its jobs, as a client would have sent it.
    pub(crate) fn request(
        &self,
        call: Call,
        body: Bytes,
    ) -> Result<(Endpoint, Request<Bytes>), Error> {
        let unknown =
            || invalid("its path is not that of a call to a model, such as /v1/chat/completions");
        let path = self.path.split('?').next().unwrap_or_default();
        let (host, endpoint) =
            (host_for(path).zip(Endpoint::recognise(path))).ok_or_else(unknown)?;
        let mut request = Request::post(format!("https://{host}{}", self.path))
            .header(CONTENT_TYPE, "application/json")
            .header(CONTENT_LENGTH, body.len())
            .extension(call);
        for (name, value) in &self.headers {
            request = request.header(name, value);
        }
        Ok((endpoint, request.body(body).map_err(|_| unknown())?))
    }
}
