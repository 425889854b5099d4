//! Serves the pool's statistics to Prometheus.

use std::net::SocketAddr;
use std::thread;

use anyhow::{Context, Result, anyhow};
use blockwash::Pool;
use metrics_exporter_prometheus::PrometheusBuilder;
use tiny_http::{Header, Response, Server};

/// Answers every request with a new snapshot, for as long as the process lives.
pub fn serve(pool: Pool, address: SocketAddr) -> Result<()> {
    let recorder = PrometheusBuilder::new().install_recorder()?;
    let server = Server::http(address).map_err(|it| anyhow!(it)).context("--metrics")?;
    let format =
        Header::from_bytes("Content-Type", "text/plain; version=0.0.4").expect("it is ASCII");
    println!("metrics at {}", server.server_addr());
    thread::spawn(move || {
        for request in server.incoming_requests() {
            pool.stats().export("soak");
            // A scraper that has left will ask again.
            let _ = request
                .respond(Response::from_string(recorder.render()).with_header(format.clone()));
        }
    });
    Ok(())
}
