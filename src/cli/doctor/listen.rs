//! Whether a server could have the addresses of `--listen` and `--api`.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;

use tokio::net::{TcpSocket, lookup_host};

use super::report::{Finding, Report};
use super::step::with_timeout;
use super::tls;
use crate::cli::data_dir::Serving;
use crate::cli::serve;

pub async fn check(args: &serve::Args, report: &mut Report) {
    let served = Serving::read(&args.data_dir).map(|serving| serving.listen).unwrap_or_default();
    let tcp = args.listen.iter().filter(|address| !address.contains('/'));
    let tcp = tcp.map(|address| ("--listen", address.as_str()));
    let (mut exposed, mut is_serving) = (Vec::new(), false);
    for (flag, name) in tcp.chain([("--api", args.api.as_str())]) {
        let addresses = with_timeout(lookup_host(name)).await.map(Vec::from_iter);
        let known = addresses.as_deref().unwrap_or_default();
        if known.iter().any(|address| !address.ip().to_canonical().is_loopback()) {
            exposed.push((flag, name));
        }
        let was_ours = known.iter().any(|address| served.contains(&address.to_string()));
        let finding = match addresses.and_then(|addresses| try_binding(&addresses)) {
            Ok(()) => Finding::ok(format!("{flag} {name} is free")),
            Err(error) if error.kind() != ErrorKind::AddrInUse => Finding::failure(
                format!("cannot listen on {name}: {error}"),
                format!("Give {flag} an address of this machine, with a port from 1024 up."),
            ),
            Err(_) if was_ours || is_serving => {
                is_serving = true;
                Finding::ok(format!("{flag} {name} is in use, as by a server on this data folder"))
            }
            Err(_) => Finding::warning(
                format!("{name} is in use, so a new server could not start"),
                format!("Stop what has it, or give {flag} another port."),
            ),
        };
        report.add("listen", [finding]);
    }
    report.add("tls", tls::exposed(args, &exposed));
}

/// It never listens, so it takes no client. As for `serve`, one of a name's addresses is enough.
fn try_binding(addresses: &[SocketAddr]) -> io::Result<()> {
    let bind = |address: SocketAddr| {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)
    };
    let attempts = addresses.iter().copied().map(bind);
    attempts.reduce(Result::or).unwrap_or_else(|| Err(ErrorKind::AddrNotAvailable.into()))
}
