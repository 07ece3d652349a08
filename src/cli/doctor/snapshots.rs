//! Checks snapshot storage, under a scratch prefix that a running server ignores.

use std::fs;
use std::path::Path;
use std::time::Duration;

use indicatif::HumanBytes;
use jiff::Timestamp;
use rustix::process::geteuid;
use tempfile::TempDir;

use super::folder;
use super::report::{Finding, Report};
use super::step::{Failure, with_timeout};
use crate::cli::serve;
use crate::cli::values::is_url;
use crate::recovery::{Location, POOL_PREFIX, Recovery, RecoveryError};
use crate::store::random_code;

const SERVER: &str = "doctor";
const MIB: u64 = 1 << 20;

pub enum ScratchStorage {
    Folder(TempDir),
    /// A second handle on the scratch prefix, for emptying it, and its URL.
    Bucket(Recovery, String),
}

/// Returns storage for the drill, if the check passed.
pub async fn check(
    args: &serve::Args,
    trial: &mut Option<ScratchStorage>,
    report: &mut Report,
) -> Option<Recovery> {
    let place = args.storage.place(&args.data_dir);
    let opened = match place.to_str().filter(|place| is_url(place)) {
        Some(url) => in_bucket(args, url, trial).await,
        None => in_folder(args, &place, trial).await,
    };
    let (recovery, finding) = match opened {
        Ok((recovery, finding)) => (Some(recovery), finding),
        Err(failure) => (None, failure),
    };
    report.add("snapshots", [finding]);
    if args.state.is_some() && args.storage.snapshots.is_none() {
        let message = "they are in the data folder, where no other node can undo from them";
        let fix = "Give every node the same --snapshots s3://bucket/prefix.";
        report.add("snapshots", [Finding::warning(message, fix)]);
    }
    recovery
}

async fn in_bucket(
    args: &serve::Args,
    url: &str,
    trial: &mut Option<ScratchStorage>,
) -> Result<(Recovery, Finding), Finding> {
    let unusable =
        |problem: String| Finding::failure(problem, "Correct --snapshots or that setting.");
    let code = random_code().map_err(|error| unusable(error.to_string()))?;
    let scratch = format!("{}/{POOL_PREFIX}{SERVER}-{code}", url.trim_end_matches('/'));
    let open = || {
        args.storage.location(Path::new(&scratch)).map(|at| recovery(args, at)).map_err(unusable)
    };
    let recovery = open()?;
    *trial = Some(ScratchStorage::Bucket(open()?, scratch.clone()));
    if let Err(error) = probe(&recovery).await {
        // The probe has deleted its file, if anything can.
        *trial = None;
        return Err(Finding::failure(
            format!(
                "cannot keep snapshots in {url}: {}",
                error.to_string().trim_start_matches(&format!("{scratch}: "))
            ),
            "Check the bucket, --s3-endpoint, --s3-region and the keys. They need s3:ListBucket, \
             s3:PutObject, s3:GetObject, s3:DeleteObject and s3:AbortMultipartUpload, and the server \
             must support conditional writes.",
        ));
    }
    Ok((recovery, Finding::ok(format!("{url}: wrote, read, listed and deleted a file"))))
}

async fn in_folder(
    args: &serve::Args,
    place: &Path,
    trial: &mut Option<ScratchStorage>,
) -> Result<(Recovery, Finding), Finding> {
    let name = place.display();
    let unusable = |error: Failure| {
        let fix = "Free some space there, or name a folder of its own with --snapshots.";
        Finding::failure(format!("cannot keep snapshots in {name}: {error}"), fix)
    };
    let nearest = folder::writable(place, "--snapshots")?;
    if place.exists() {
        Location::check_folder(place).map_err(|error| {
            let fix = "Give --snapshots a new folder, which pghold makes.";
            Finding::failure(format!("cannot keep snapshots in {name}: {error}"), fix)
        })?;
    }
    if let Some(owner) = folder::other_owner(place).filter(|_| !geteuid().is_root()) {
        let message = format!("{name} is user {owner}'s, so pghold cannot make it private");
        return Err(Finding::failure(message, "Name another folder with --snapshots, or:")
            .command(format!("sudo chown -R {} {}", geteuid().as_raw(), folder::word(place))));
    }
    let scratch = TempDir::with_prefix_in(format!("{POOL_PREFIX}{SERVER}-"), &nearest);
    let scratch = scratch.map_err(|error| unusable(error.into()))?;
    let location = Location::local(scratch.path());
    *trial = Some(ScratchStorage::Folder(scratch));
    let recovery = recovery(args, location.map_err(|error| unusable(error.into()))?);
    probe(&recovery).await.map_err(unusable)?;

    let disk = rustix::fs::statvfs(&nearest).map_err(|error| unusable(error.into()))?;
    let (free, limit) =
        (disk.f_bavail.saturating_mul(disk.f_frsize), recovery.limits.max_total_bytes);
    let room = free.saturating_add(bytes_in(place));
    let finding = if room < limit {
        Finding::warning(
            format!(
                "{name} has {} free, so the disk would fill before the limit of {}",
                HumanBytes(free),
                HumanBytes(limit)
            ),
            format!(
                "Use a larger disk, or give --max-total-snapshot-bytes {}MiB",
                (room / 2 / MIB).max(1)
            ),
        )
    } else {
        Finding::ok(format!(
            "{name}: wrote, read, listed and deleted a file; {} free",
            HumanBytes(free)
        ))
    };
    Ok((recovery, finding))
}

fn recovery(args: &serve::Args, location: Location) -> Recovery {
    let mut recovery = Recovery::new(location, SERVER);
    (recovery.limits, recovery.retention) = (args.storage.limits(), Duration::ZERO);
    recovery
}

async fn probe(recovery: &Recovery) -> Result<(), Failure> {
    with_timeout(async { Ok(recovery.probe().await?) }).await
}

/// Every file is in a snapshot's folder or a server's.
fn bytes_in(place: &Path) -> u64 {
    let entries = |folder: &Path| fs::read_dir(folder).into_iter().flatten().flatten();
    let files = entries(place).flat_map(|folder| entries(&folder.path()).collect::<Vec<_>>());
    files.filter_map(|file| file.metadata().ok()).map(|found| found.len()).sum()
}

impl ScratchStorage {
    pub async fn clear(self) -> Result<(), Finding> {
        let (place, cleared): (_, Result<(), Failure>) = match self {
            Self::Folder(folder) => {
                (folder.path().display().to_string(), folder.close().map_err(Into::into))
            }
            Self::Bucket(recovery, url) => {
                (url, with_timeout(async { Ok(empty(&recovery).await?) }).await)
            }
        };
        cleared.map_err(|error| {
            Finding::failure(
                format!("cannot remove the drill's files: {error}"),
                format!("Delete {place}"),
            )
        })
    }
}

/// Retention is zero, so a sweep dated far in the future deletes every snapshot.
async fn empty(recovery: &Recovery) -> Result<(), RecoveryError> {
    for id in recovery.possible_strays(Timestamp::MAX).await? {
        recovery.remove(&id).await?;
    }
    recovery.collect_garbage().await
}
