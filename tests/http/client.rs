//! The three ways in, behind one `send`.

use http::Extensions;
use hyper_util::client::legacy::Client as HyperClient;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use quotalane::http::{GateErrorExt, GateLayer, GateMiddleware, GateService};
use quotalane::{Call, Gate};
use reqwest::{Body, Response};
use reqwest_middleware::ClientWithMiddleware;
use tower::{BoxError, Layer, ServiceExt};

pub(crate) type Request = http::Request<Body>;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Way {
    Middleware,
    LayerOverReqwest,
    LayerOverHyper,
}

pub(crate) enum Client {
    Middleware(ClientWithMiddleware),
    LayerOverReqwest(GateService<reqwest::Client>),
    LayerOverHyper(Box<GateService<HyperClient<HttpConnector, Body>>>),
}

/// Why no response came.
#[derive(Debug)]
pub(crate) enum Failed {
    Gate(quotalane::Error),
    Transport(BoxError),
}

impl Client {
    pub(crate) fn new(way: Way, gate: Gate, defaults: Call) -> Self {
        let layer = GateLayer::new(gate.clone()).defaults(defaults.clone());
        match way {
            Way::Middleware => {
                Self::Middleware(GateMiddleware::new(gate).defaults(defaults).wrap(reqwest()))
            }
            Way::LayerOverReqwest => Self::LayerOverReqwest(layer.layer(reqwest())),
            Way::LayerOverHyper => Self::LayerOverHyper(Box::new(
                layer.layer(HyperClient::builder(TokioExecutor::new()).build_http()),
            )),
        }
    }

    pub(crate) async fn send(&self, request: Request) -> Result<Response, Failed> {
        match self {
            Self::LayerOverHyper(service) => {
                let response = service.clone().oneshot(request).await?;
                Ok(response.map(Body::wrap).into())
            }
            _ => self.execute(request, |_| {}).await,
        }
    }

    /// For the two ways that take reqwest's own request, which `adjust` may change.
    pub(crate) async fn execute(
        &self,
        mut request: Request,
        adjust: impl FnOnce(&mut reqwest::Request),
    ) -> Result<Response, Failed> {
        let mut extensions = Extensions::new();
        if let Self::Middleware(_) = self {
            // This is where `with_extension` puts them.
            extensions = std::mem::take(request.extensions_mut());
        }
        let mut request = reqwest::Request::try_from(request).unwrap();
        adjust(&mut request);
        match self {
            Self::Middleware(client) => {
                Ok((client.execute_with_extensions(request, &mut extensions)).await?)
            }
            Self::LayerOverReqwest(service) => Ok(service.clone().oneshot(request).await?),
            Self::LayerOverHyper(_) => panic!("hyper takes no reqwest request"),
        }
    }
}

/// It uses no proxy and decompresses nothing, whatever features other crates turn on.
pub(crate) fn reqwest() -> reqwest::Client {
    (reqwest::Client::builder().no_proxy().no_gzip().build()).unwrap()
}

impl From<BoxError> for Failed {
    fn from(error: BoxError) -> Self {
        (error.gate_error().cloned()).map_or_else(|| Self::Transport(error), Self::Gate)
    }
}

impl From<reqwest_middleware::Error> for Failed {
    fn from(error: reqwest_middleware::Error) -> Self {
        match error {
            reqwest_middleware::Error::Middleware(_) => {
                Self::Gate(error.gate_error().unwrap().clone())
            }
            reqwest_middleware::Error::Reqwest(error) => Self::Transport(error.into()),
        }
    }
}
