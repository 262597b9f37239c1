//! Connections to the sockets that the operator granted.

use std::io;

use overpane_data::{Error, Tag};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};
use wasmtime::component::Resource;

use super::{Context, MAX_HANDLES, Reach, over_limit, require};
use crate::settings::ConnectionGrant;
use crate::wire::{net, types};

const MAX_READ: u32 = 1 << 20;

trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

/// An open stream.
#[allow(unreachable_pub)]
pub struct Connection(Box<dyn Stream>);

async fn connect(grant: &ConnectionGrant) -> io::Result<Connection> {
    Ok(Connection(match (&grant.unix, &grant.tcp) {
        (Some(path), _) => Box::new(UnixStream::connect(path).await?),
        (None, Some(peer)) => {
            let stream = TcpStream::connect((peer.address, peer.port)).await?;
            stream.set_nodelay(true)?;
            Box::new(stream)
        }
        (None, None) => return Err(io::ErrorKind::AddrNotAvailable.into()),
    }))
}

fn failed(error: impl std::fmt::Display) -> Error {
    Error::new(Tag::OperationFailed, format!("the connection failed: {error}"))
}

impl Context {
    fn stream(&mut self, connection: &Resource<Connection>) -> Result<&mut dyn Stream, Error> {
        self.may(Reach::Connections)?;
        Ok(&mut *self.handles.get_mut(connection).map_err(failed)?.0)
    }
}

impl net::Host for Context {}

impl net::HostConnection for Context {
    async fn open(&mut self, name: String) -> Result<Resource<Connection>, types::Error> {
        let grant = self.charter.grants.connection.iter().find(|grant| grant.name == name).cloned();
        require(grant.is_some(), format_args!("the connection {name:?}"))?;
        self.may(Reach::Connections)?;
        let Some(grant) = grant.filter(|_| self.active) else {
            return Err(Error::new(
                Tag::AccessDenied,
                "a plugin can connect only once it has been activated",
            )
            .into());
        };
        let connection = connect(&grant).await.map_err(failed)?;
        Ok(self
            .handles
            .push(connection)
            .map_err(|_| over_limit(format_args!("{MAX_HANDLES} open handles")))?)
    }

    async fn read(
        &mut self,
        connection: Resource<Connection>,
        most: u32,
    ) -> Result<Vec<u8>, types::Error> {
        let mut bytes = vec![0; most.min(MAX_READ) as usize];
        let length = self.stream(&connection)?.read(&mut bytes).await.map_err(failed)?;
        bytes.truncate(length);
        Ok(bytes)
    }

    async fn write(
        &mut self,
        connection: Resource<Connection>,
        bytes: Vec<u8>,
    ) -> Result<(), types::Error> {
        Ok(self.stream(&connection)?.write_all(&bytes).await.map_err(failed)?)
    }

    fn drop(&mut self, connection: Resource<Connection>) -> wasmtime::Result<()> {
        Ok(self.handles.delete(connection).map(drop)?)
    }
}
