//! A store that goes wrong at each of its operations in turn.

use std::io::{Error, ErrorKind};
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

use async_trait::async_trait;
use futures_util::stream::BoxStream;
use object_store::path::Path;
use object_store::{
    CopyOptions, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};

use super::*;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    FullDisk,
    NoReadRights,
    /// A write reports success, and stores half.
    ShortWrite,
    /// A write reports failure, and has happened.
    LostReply,
}

#[derive(Debug)]
struct Failing {
    inner: Arc<dyn ObjectStore>,
    fault: Fault,
    /// How many more operations succeed before the one that fails.
    fuse: AtomicI64,
    listings: AtomicI64,
}

impl Failing {
    fn blows(&self) -> bool {
        self.fuse.fetch_sub(1, Relaxed) == 0
    }
}

fn failure<T>(kind: ErrorKind) -> Result<T> {
    Err(object_store::Error::Generic { store: "test", source: Error::from(kind).into() })
}

impl std::fmt::Display for Failing {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:?}", self.fault)
    }
}

#[async_trait]
impl ObjectStore for Failing {
    async fn put_opts(&self, at: &Path, data: PutPayload, how: PutOptions) -> Result<PutResult> {
        match self.fault {
            Fault::FullDisk if self.blows() => failure(ErrorKind::StorageFull),
            Fault::ShortWrite if self.blows() => {
                let data = bytes::Bytes::from(data);
                self.inner.put_opts(at, data.slice(..data.len() / 2).into(), how).await
            }
            Fault::LostReply if self.blows() => {
                self.inner.put_opts(at, data, how).await.and(failure(ErrorKind::TimedOut))
            }
            _ => self.inner.put_opts(at, data, how).await,
        }
    }

    async fn get_opts(&self, at: &Path, how: GetOptions) -> Result<GetResult> {
        if self.fault == Fault::NoReadRights && self.blows() {
            return failure(ErrorKind::PermissionDenied);
        }
        self.inner.get_opts(at, how).await
    }

    async fn put_multipart_opts(
        &self,
        at: &Path,
        how: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.inner.put_multipart_opts(at, how).await
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        self.inner.delete_stream(paths)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.listings.fetch_add(prefix.is_none().into(), Relaxed);
        self.inner.list(prefix)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.inner.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, how: CopyOptions) -> Result<()> {
        self.inner.copy_opts(from, to, how).await
    }
}

#[tokio::test]
async fn whichever_operation_fails_the_statement_is_refused_or_can_be_undone() {
    let mut fixture = Fixture::new("CREATE TABLE t AS SELECT generate_series(1, 50) n");
    let (sql, sum) = ("TRUNCATE t", "SELECT sum(n)::text FROM t");
    let mut session = fixture.session(OWNER).await;
    for fault in [Fault::FullDisk, Fault::NoReadRights, Fault::ShortWrite, Fault::LostReply] {
        let mut location = Location::local(&fixture.folder.path().join("snapshots")).unwrap();
        let (inner, fuse, listings) = (location.store, 0.into(), 0.into());
        let store = Arc::new(Failing { inner, fault, fuse, listings });
        location.store = store.clone();
        fixture.recovery = Recovery::new(location, "test");
        let mut refusals = 0;
        for operation in 0.. {
            store.fuse.store(operation, Relaxed);
            session.batch(&["BEGIN"]).await.unwrap();
            let mut outcome = fixture.capture(&mut session, sql).await;
            let id = outcome.as_ref().ok().cloned();
            if let Some(id) = &id {
                let ran = execute(&mut fixture.recovery.record(id), &mut session, sql).await;
                outcome = ran.and(outcome);
            }
            let untouched = store.fuse.swap(-1, Relaxed) >= 0;
            session.batch(&[if outcome.is_ok() { "COMMIT" } else { "ROLLBACK" }]).await.unwrap();
            match outcome {
                Ok(id) => {
                    fixture.recovery.undo(&mut session, &id, UndoOptions::default()).await.unwrap();
                }
                Err(RecoveryError::Storage(_)) => refusals += 1,
                Err(other) => panic!("{fault:?} at {operation}: {other:?}"),
            }
            assert_eq!(session.query(sum, &[]).await.unwrap(), [[Some("1275".to_owned())]]);
            if let Some(id) = &id {
                fixture.recovery.remove(id).await.unwrap();
            }
            assert_eq!(fixture.files(), [] as [PathBuf; 0], "{fault:?} at {operation}");
            assert_eq!(fixture.recovery.snapshot_store.file_index().bytes(), 0);
            if untouched {
                break;
            }
        }
        assert!(refusals >= 3, "{fault:?}");
        assert_eq!(store.listings.load(Relaxed), 1);
    }
}
