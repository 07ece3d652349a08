//! Whether passwords and rows are private on their way to pghold, and on to Postgres.

use std::path::Path;

use jiff::{SignedDuration, Timestamp};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use x509_cert::der::Decode;

use super::report::Finding;
use crate::cli::serve;
use crate::upstream::Privacy;
use crate::{text, wire};

/// Automatic renewal comes earlier than this.
const RENEW_WITHIN: SignedDuration = SignedDuration::from_hours(14 * 24);

pub fn certificate(args: &serve::Args) -> Option<Finding> {
    let (chain, key) = match (&args.tls_cert, &args.tls_key) {
        (None, None) => return None,
        (Some(chain), Some(key)) => (chain, key),
        _ => {
            let fix = "Give both --tls-cert and --tls-key, or neither.";
            return Some(Finding::failure("a certificate and its key go together", fix));
        }
    };
    let (name, now) = (chain.display(), Timestamp::now());
    let renew = "Replace both files with a new pair; a running server takes them up.";
    Some(match validity(chain, key) {
        Err(problem) => Finding::failure(
            problem,
            "Give --tls-cert a PEM chain, the server's certificate first, and --tls-key its unencrypted key.",
        ),
        Ok((from, _)) if now < from => Finding::failure(
            format!("{name} is not valid until {from}"),
            "Check this machine's clock, or use a certificate that is valid now.",
        ),
        Ok((_, to)) if to < now => Finding::failure(format!("{name} expired at {to}"), renew),
        Ok((_, to)) if to.duration_since(now) < RENEW_WITHIN => {
            Finding::warning(format!("{name} expires at {to}"), renew)
        }
        Ok((_, to)) => Finding::ok(format!("{name} goes with its key, and is valid until {to}")),
    })
}

fn validity(chain: &Path, key: &Path) -> Result<(Timestamp, Timestamp), String> {
    let (name, pem) = (chain.display().to_string(), text::read_file(chain)?);
    wire::Tls::parse((&name, &pem), (&key.display().to_string(), &text::read_file(key)?))?;
    let leaf = CertificateDer::from_pem_slice(pem.as_bytes()).ok();
    let leaf = leaf.and_then(|der| x509_cert::Certificate::from_der(&der).ok());
    let leaf = leaf.ok_or(format!("{name}: its first certificate cannot be read"))?;
    let validity = leaf.tbs_certificate().validity();
    let at = |time: x509_cert::time::Time| {
        Timestamp::UNIX_EPOCH.checked_add(time.to_unix_duration()).unwrap_or(Timestamp::MAX)
    };
    Ok((at(validity.not_before), at(validity.not_after)))
}

/// For the addresses that can be reached from other machines, each with its flag.
pub fn exposed(args: &serve::Args, addresses: &[(&str, &str)]) -> Vec<Finding> {
    if addresses.is_empty() && args.tls_cert.is_none() {
        return vec![Finding::ok(
            "pghold listens on this machine only, so it needs no certificate",
        )];
    }
    let in_the_clear = |&(flag, address): &(&str, &str)| match flag {
        "--api" => Some(Finding::warning(
            format!("the API on {address} is plain HTTP, so tokens cross the network in the clear"),
            "Put a proxy with TLS in front of it, and give --api 127.0.0.1:8080 if that runs here.",
        )),
        _ if args.tls_cert.is_some() => None,
        _ => Some(Finding::warning(
            format!("agents reach {address} without TLS, so rows cross the network in the clear"),
            "Give --tls-cert FILE --tls-key FILE, or --listen 127.0.0.1:6543.",
        )),
    };
    addresses.iter().filter_map(in_the_clear).collect()
}

/// `source` is where the URL of `server` was given.
pub fn towards(server: &str, source: &str, privacy: Privacy) -> Finding {
    let verify =
        format!("sslmode=verify-full&sslrootcert=FILE (or =system) in the URL of {source}");
    match privacy {
        Privacy::Verified => Finding::ok(format!("TLS to {server}, with its certificate checked")),
        Privacy::Local => Finding::ok(format!("the way to {server} does not leave this machine")),
        Privacy::Unverified => Finding::warning(
            format!("TLS to {server}, but any certificate is accepted"),
            format!("Put {verify}."),
        ),
        Privacy::None => Finding::warning(
            format!("no TLS to {server}, so rows cross the network in the clear"),
            format!("Set ssl = on in Postgres, and put {verify}."),
        ),
    }
}
