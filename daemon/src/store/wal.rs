//! The write-ahead log, which makes a batch durable with one flush of one small file.
//!
//! The database names a random salt, and only records with that salt count. Each commit that takes
//! the records over names a new one, so the file is overwritten from its start. One of the first two
//! blocks holds the salt, so that the log of another commit does not pass for an empty one.
//!
//! A record is the salt, a length of four bytes, a checksum of 16, and the batch. Each begins a
//! block, so that a write which is cut off cannot harm the one before.
//!
//! A copy that was cut short must not pass for a log with fewer records. So the file grows in steps,
//! ends with a mark, and names its length after the first salt. The second release wrote 0 there.

use std::{
    fs::File,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};

const BLOCK_BYTES: usize = 4096;
const FIRST_RECORD: usize = 2 * BLOCK_BYTES;
const HEADER_BYTES: usize = 36;
const LENGTH_AT: usize = 16;
const END_MARK: &[u8] = b"end of fpcd's log";
const GROWTH_BYTES: usize = 1 << 20;
/// It bounds the memory of the batches that the database lacks, and the work of a start.
const MAX_BYTES: usize = 8 << 20;
const BUSY_BYTES: usize = if cfg!(test) { 2 * FIRST_RECORD } else { MAX_BYTES / 4 };

pub(super) type Salt = [u8; 16];

pub(super) struct Wal {
    path: PathBuf,
    file: File,
    salt: Salt,
    end: usize,
    /// Of the file, up to its end mark.
    len: usize,
    /// The block that has that salt.
    slot: usize,
}

pub(super) fn path_of(database: &Path) -> PathBuf {
    database.with_extension("wal")
}

fn checksum(salt: &Salt, offset: usize, batch: &[u8]) -> [u8; 16] {
    let mut hasher = blake3::Hasher::new();
    let hash = hasher.update(salt).update(&(offset as u64).to_le_bytes()).update(batch).finalize();
    hash.as_bytes().as_chunks().0[0]
}

fn record_at<'a>(bytes: &'a [u8], offset: usize, salt: &Salt) -> Option<&'a [u8]> {
    let (len, rest) = bytes.get(offset..)?.strip_prefix(salt)?.split_first_chunk()?;
    let (sum, rest) = rest.split_first_chunk()?;
    let batch = rest.get(..u32::from_le_bytes(*len) as usize)?;
    (*sum == checksum(salt, offset, batch)).then_some(batch)
}

fn blocks_for(batch: &[u8]) -> usize {
    (HEADER_BYTES + batch.len()).next_multiple_of(BLOCK_BYTES)
}

/// The batches with this salt, or `None` if their log is missing.
pub(super) fn read(database: &Path, salt: &Salt) -> Result<Option<Vec<Vec<u8>>>> {
    let path = path_of(database);
    let bytes = match std::fs::read(&path) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(None),
        bytes => bytes.with_context(|| format!("cannot read {}", path.display()))?,
    };
    let remedy =
        "and delete that file: the node then starts as from a backup that is a few seconds old";
    let len = bytes
        .get(LENGTH_AT..)
        .and_then(|it| it.first_chunk())
        .map_or(0, |it| u32::from_le_bytes(*it));
    ensure!(
        len == 0 || bytes.get(len as usize..).is_some_and(|it| it.starts_with(END_MARK)),
        "{} is cut short; copy it again, or else give up its last writes {remedy}",
        path.display()
    );
    if ![0, BLOCK_BYTES].iter().any(|at| bytes.get(*at..).is_some_and(|it| it.starts_with(salt))) {
        return Ok(None);
    }
    let (mut batches, mut end) = (Vec::new(), FIRST_RECORD);
    while let Some(batch) = record_at(&bytes, end, salt) {
        batches.push(batch.to_vec());
        end += blocks_for(batch);
    }
    // Only the last write can have been cut off.
    ensure!(
        (end..bytes.len()).step_by(BLOCK_BYTES).all(|at| record_at(&bytes, at, salt).is_none()),
        "{} is damaged; check the disk, {remedy}",
        path.display()
    );
    Ok(Some(batches))
}

impl Wal {
    /// Any earlier log must be in the database by now.
    pub fn create(database: &Path) -> Result<Self> {
        let path = path_of(database);
        let file =
            File::create(&path).with_context(|| format!("cannot create {}", path.display()))?;
        super::file::sync_folder(&path)?;
        let mut wal = Self { path, file, salt: Salt::default(), end: MAX_BYTES, len: 0, slot: 1 };
        wal.grow_to(FIRST_RECORD)?;
        Ok(wal)
    }

    /// Each step is flushed before the next, so that a crash leaves a mark where the length says.
    fn grow_to(&mut self, end: usize) -> Result<()> {
        if end > self.len {
            self.len = end.next_multiple_of(GROWTH_BYTES);
            for (bytes, at) in [(END_MARK, self.len), (&(self.len as u32).to_le_bytes(), LENGTH_AT)]
            {
                self.file.write_all_at(bytes, at as u64)?;
                self.file.sync_data()?;
            }
        }
        Ok(())
    }

    /// For the database to name next. The records stay good until it does.
    pub fn next_salt(&self) -> Result<Salt> {
        let salt: Salt = rand::random();
        self.file.write_all_at(&salt, ((1 - self.slot) * BLOCK_BYTES) as u64)?;
        self.file.sync_data()?;
        Ok(salt)
    }

    /// Call once the database names that salt.
    pub fn restart(&mut self, salt: Salt) -> Result<()> {
        // The next record's flush takes this along.
        self.file.write_all_at(&Salt::default(), (self.slot * BLOCK_BYTES) as u64)?;
        (self.salt, self.end, self.slot) = (salt, FIRST_RECORD, 1 - self.slot);
        Ok(())
    }

    /// Whether it has taken more than a light load brings between two commits.
    pub fn is_busy(&self) -> bool {
        self.end > BUSY_BYTES
    }

    pub fn is_nearly_full(&self) -> bool {
        self.end > MAX_BYTES / 4 * 3
    }

    /// Returns false, and writes nothing, if the batch does not fit.
    pub fn append(&mut self, batch: &[u8]) -> Result<bool> {
        let size = blocks_for(batch);
        if self.end + size > MAX_BYTES {
            return Ok(false);
        }
        self.grow_to(self.end + size)?;
        let mut record = Vec::with_capacity(size);
        record.extend(self.salt);
        record.extend((batch.len() as u32).to_le_bytes());
        record.extend(checksum(&self.salt, self.end, batch));
        record.extend_from_slice(batch);
        record.resize(size, 0);
        self.file.write_all_at(&record, self.end as u64)?;
        self.file.sync_data()?;
        self.end += size;
        Ok(true)
    }

    /// Fails if the path no longer leads to the open file.
    pub fn check_path(&self) -> Result<()> {
        super::file::metadata_if_same(&self.path, &self.file.metadata()?).map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cut_last_record_is_dropped_an_earlier_bad_one_is_damage_and_old_ones_do_not_return() {
        let folder = tempfile::tempdir().unwrap();
        let (database, batches) = (folder.path().join("db"), [1, 2, 3].map(|it| vec![it; 5000]));
        assert_eq!(read(&database, &[1; 16]).unwrap(), None);
        let mut wal = Wal::create(&database).unwrap();
        let first = wal.next_salt().unwrap();
        wal.restart(first).unwrap();
        assert!(batches.iter().all(|batch| wal.append(batch).unwrap()));
        assert!(!wal.append(&vec![0; MAX_BYTES]).unwrap());
        let second = wal.next_salt().unwrap();
        assert_eq!(read(&database, &first).unwrap().unwrap(), batches);
        assert_eq!(read(&database, &[1; 16]).unwrap(), None, "it is another database's log");

        wal.file.write_all_at(&[9], 7 * 4096).unwrap();
        assert_eq!(read(&database, &first).unwrap().unwrap(), batches[..2]);
        wal.file.write_all_at(&[9], 2 * 4096 + 17).unwrap();
        assert!(read(&database, &first).unwrap_err().to_string().contains("db.wal is damaged"));

        wal.restart(second).unwrap();
        wal.append(&batches[2]).unwrap();
        assert_eq!(read(&database, &second).unwrap().unwrap(), batches[2..]);
        assert_eq!(read(&database, &first).unwrap(), None, "the database is older than the log");
    }

    #[test]
    fn a_copy_that_is_cut_short_or_ends_in_zeros_is_refused() {
        let folder = tempfile::tempdir().unwrap();
        let database = folder.path().join("db");
        let mut wal = Wal::create(&database).unwrap();
        let salt = wal.next_salt().unwrap();
        wal.restart(salt).unwrap();
        (0..3).for_each(|_| assert!(wal.append(&vec![1; 400_000]).unwrap()));
        let whole = std::fs::read(&wal.path).unwrap();
        for len in (FIRST_RECORD..whole.len()).step_by(98 * BLOCK_BYTES).chain([20]) {
            for zeros in [0, whole.len() - len] {
                std::fs::write(&wal.path, [&whole[..len], &vec![0; zeros]].concat()).unwrap();
                assert!(read(&database, &salt).unwrap_err().to_string().contains("is cut short"));
            }
        }
    }
}
