//! TCP and Unix listening sockets, and the sockets that they accept.

use std::io::{self, Write};
use std::net::IpAddr;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use bytes::BytesMut;
use socket2::SockRef;
use tokio::net::{TcpListener, TcpStream, UnixListener, UnixStream};

use crate::sql::Encoding;
use crate::upstream::{Io, tune};
use crate::wire::protocol::report::Report;

const BACKLOG: i32 = 1024;

pub struct Listener {
    socket: BoundSocket,
    pub address: String,
}

enum BoundSocket {
    Tcp(TcpListener),
    /// With the path of the socket file, which is removed on drop.
    Unix(UnixListener, PathBuf),
}

/// A client's socket on its way to a relay thread.
pub enum Accepted {
    Tcp(std::net::TcpStream),
    Unix(std::os::unix::net::UnixStream),
}

impl Accepted {
    /// Sends an error without reading the startup message, as Postgres does when it cannot fork.
    pub fn refuse(self, report: &Report) {
        let mut bytes = BytesMut::new();
        report.write(&mut bytes, Encoding::UTF8);
        let _ = match self {
            Self::Tcp(mut stream) => stream.write(&bytes),
            Self::Unix(mut stream) => stream.write(&bytes),
        };
    }

    /// Ties the socket to the runtime of the calling thread.
    pub fn register(self) -> io::Result<Box<dyn Io>> {
        match self {
            Self::Unix(stream) => Ok(Box::new(UnixStream::from_std(stream)?)),
            Self::Tcp(stream) => {
                let stream = TcpStream::from_std(stream)?;
                tune(&stream)?;
                Ok(Box::new(stream))
            }
        }
    }
}

impl Listener {
    /// Returns the socket, and the client's IP address if it has one.
    pub async fn accept(&self) -> io::Result<(Accepted, Option<IpAddr>)> {
        match &self.socket {
            BoundSocket::Unix(listener, _) => {
                Ok((Accepted::Unix(listener.accept().await?.0.into_std()?), None))
            }
            BoundSocket::Tcp(listener) => {
                let (stream, from) = listener.accept().await?;
                Ok((Accepted::Tcp(stream.into_std()?), Some(from.ip().to_canonical())))
            }
        }
    }

    pub fn tcp(address: &str) -> io::Result<Self> {
        let listener = std::net::TcpListener::bind(address)?;
        SockRef::from(&listener).listen(BACKLOG)?;
        listener.set_nonblocking(true)?;
        Ok(Self {
            address: listener.local_addr()?.to_string(),
            socket: BoundSocket::Tcp(TcpListener::from_std(listener)?),
        })
    }

    /// If `path` is a folder, the socket gets the name that libpq looks for there.
    pub fn unix(path: &Path, port: u16) -> io::Result<Self> {
        let file =
            if path.is_dir() { path.join(format!(".s.PGSQL.{port}")) } else { path.to_owned() };
        let is_socket = file.symlink_metadata().is_ok_and(|found| found.file_type().is_socket());
        if is_socket
            && std::os::unix::net::UnixStream::connect(&file)
                .is_err_and(|e| e.kind() == io::ErrorKind::ConnectionRefused)
        {
            std::fs::remove_file(&file)?;
        }
        Ok(Self {
            address: file.display().to_string(),
            socket: BoundSocket::Unix(UnixListener::bind(&file)?, file),
        })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let BoundSocket::Unix(_, file) = &self.socket {
            let _ = std::fs::remove_file(file);
        }
    }
}
