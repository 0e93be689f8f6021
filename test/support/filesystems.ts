/** Volumes with real file systems on them, and what the real tools say about those. Each is a file of the test's. */
import { closeSync, mkdirSync, openSync, readSync, rmSync, statSync, writeSync } from "node:fs";
import { at, MiB, must, noise, put, text } from "./shell.ts";

/** Runs a script with the image mounted at `mnt`. On a loop device, umount waits for a FUSE driver to finish. */
function mountedBy(driver) {
  return (image, script, options = "rw") =>
    must(`mkdir -p mnt; device=$(losetup --find --show ${image})
      trap 'umount mnt || true; losetup -d $device' EXIT
      ${driver} -o ${options} $device mnt >&2
      (${script})`);
}

export const withExt = mountedBy("mount -t ext4");
export const withExfat = mountedBy("mount.exfat-fuse");
export const withNtfs = mountedBy("ntfs-3g");

/** The second lot is written while the volume is full but for the holes in the first, and so ends up in pieces. */
const CHURN = `cp -r first mnt; dd if=/dev/zero of=mnt/filler bs=256K count=1K || true; sync -f mnt
  rm mnt/first/*/*[13579]; sync -f mnt; cp -r second mnt; rm mnt/filler`;

const MTOOLS_CHURN = `export MTOOLS_SKIP_CHECK=1; mcopy -s -i $IMAGE first ::
  left=$(mdir -i $IMAGE :: | sed -n 's/bytes free//p' | tr -d ' ')
  truncate -s $left filler; mcopy -i $IMAGE filler ::
  mdel -i $IMAGE '::first/*/*'{1,3,5,7,9}; mcopy -s -i $IMAGE second ::; mdel -i $IMAGE ::filler`;

/** For blocks larger than a page, which the kernel does not mount. */
const DEBUGFS_CHURN = `{ find first -type d -printf 'mkdir %p\\n' -o -printf 'cd /%h\\nwrite "%p" "%f"\\ncd /\\n'
  find first -type f -name '*[13579]' -printf 'rm "%p"\\n'
  find second -type d -printf 'mkdir %p\\n' -o -printf 'cd /%h\\nwrite "%p" "%f"\\ncd /\\n'
} | debugfs -w -f - $IMAGE`;

const sums = (folder) => `cd ${folder}; find . -type f -exec sha256sum {} + | sort -k 2`;
const hasLargeBlocks = (image) => must(`od -An -tu4 -j1048 -N4 ${image}`) > 2;

/**
 * `check` throws unless fsck finds nothing to do. `files` lists each file with its digest. `clone` has the file
 * system's own tool copy what is in use into a file that is otherwise zeros.
 */
export const FAMILIES = {
  ext: {
    needs: ["loop devices", "mke2fs", "debugfs", "e2image", "partclone.extfs"],
    mkfs: "mke2fs -qF -E nodiscard",
    fill: (image) => (hasLargeBlocks(image) ? must(DEBUGFS_CHURN, { IMAGE: image }) : withExt(image, CHURN)),
    check: (image) => must(`e2fsck -fn ${image}`),
    files: (image) => must(`rm -rf out; mkdir out; debugfs -R 'rdump / out' ${image}; ${sums("out")}`),
    clone: (image, to) => must(`e2image -ra ${image} ${to}`),
    partclone: "partclone.extfs",
  },
  fat: {
    needs: ["mkfs.fat", "mcopy", "partclone.fat"],
    mkfs: "mkfs.fat",
    fill: (image) => must(MTOOLS_CHURN, { IMAGE: image }),
    check: (image) => must(`fsck.fat -nv ${image}`),
    files: (image) =>
      must(`rm -rf out; mkdir out; MTOOLS_SKIP_CHECK=1 mcopy -s -i ${image} '::*' out; ${sums("out")}`),
    partclone: "partclone.fat",
  },
  exfat: {
    needs: ["loop devices", "FUSE", "mkfs.exfat", "mount.exfat-fuse", "partclone.exfat"],
    mkfs: "mkfs.exfat",
    fill: (image) => withExfat(image, CHURN),
    check: (image) => must(`fsck.exfat -n ${image}`),
    files: (image) => withExfat(image, sums("mnt"), "ro"),
    partclone: "partclone.exfat",
  },
  ntfs: {
    needs: ["loop devices", "FUSE", "mkntfs", "ntfs-3g", "ntfsclone", "partclone.ntfs"],
    mkfs: "mkntfs -qFQ",
    fill: (image) => withNtfs(image, CHURN),
    // ntfsresize is the one that accounts for every cluster.
    check: (image) => must(`ntfsfix -n ${image}; ntfsresize --info --no-progress-bar ${image}`),
    files: (image) => withNtfs(image, sums("mnt"), "ro"),
    clone: (image, to) => must(`ntfsclone -q -o ${to} ${image}`),
    partclone: "partclone.ntfs",
  },
};

/** Two folders of files for `fill`, which together take a quarter of `size`. */
function makeFiles(size) {
  for (const folder of ["first", "second"]) rmSync(at(folder), { recursive: true, force: true });
  for (const folder of ["first/a", "first/b", "first/long folder name", "second"])
    mkdirSync(at(folder), { recursive: true });
  const unit = Math.min(size, 64 * MiB) / 80 ** 2;
  for (let number = 0; number < 80; number++) {
    const folder = ["a", "b", "long folder name"][number % 3];
    put(`first/${folder}/file with a name ${number}`, noise(Math.floor((number * unit) / 2.5), 100 + number));
  }
  put("second/pieces", noise(Math.floor(400 * unit), 2));
  put("second/tiny", "x");
}

/** A file full of noise, with a new file system on it. With `sectorSize`, mkfs sees a disk with such sectors. */
export function formatted(image, family, size, options = "", sectorSize = undefined) {
  put(image, noise(size, 7));
  const { mkfs } = FAMILIES[family];
  if (sectorSize === undefined) must(`${mkfs} ${options} ${image}`);
  else {
    must(`device=$(losetup --find --show --sector-size ${sectorSize} ${image}); trap 'losetup -d $device' EXIT
      ${mkfs} ${options} $device`);
  }
  return image;
}

/** As `formatted`, and then filled, deleted from and fragmented. */
export function worn(image, family, size, options = "", sectorSize = undefined) {
  formatted(image, family, size, options, sectorSize);
  makeFiles(size);
  FAMILIES[family].fill(image);
  return image;
}

/** The [start, end] of each range that partclone would copy. */
export function usedByPartclone(image, family) {
  must(`${FAMILIES[family].partclone} --domain -q -L partclone.log -s ${image} -O domain`);
  return Array.from(text("domain").matchAll(/^(0x\w+) +(0x\w+) +\+/gm), ([, start, length]) => [
    Number(start),
    Number(start) + Number(length),
  ]);
}

export function readAt(image, offset, length) {
  const fd = openSync(at(image), "r");
  const bytes = Buffer.alloc(length);
  const got = readSync(fd, bytes, 0, length, offset);
  closeSync(fd);
  return bytes.subarray(0, got);
}

export function writeAt(image, offset, bytes) {
  const fd = openSync(at(image), "r+");
  writeSync(fd, Buffer.from(bytes), 0, bytes.length, offset);
  closeSync(fd);
}

const peeked = Buffer.alloc(MiB);

/** What a reader is given, over a file or a buffer. `reads` lists what it asked for. Each answer spoils the last. */
export function peekableOf(image, length = Buffer.isBuffer(image) ? image.length : statSync(at(image)).size) {
  const reads = [];
  const peek = (offset, asked) => {
    peeked.fill(0x5a, 0, reads.at(-1)?.[1] ?? 0);
    const wanted = Math.max(0, Math.min(asked, MiB, length - offset));
    reads.push([offset, wanted]);
    const bytes = Buffer.isBuffer(image) ? image.subarray(offset, offset + wanted) : readAt(image, offset, wanted);
    return peeked.subarray(0, bytes.copy(peeked));
  };
  return { length, peek, checkpoint: () => {}, reads };
}

/** Packed ranges as a list of [start, end]. */
export const pairs = (ranges = []) =>
  Array.from({ length: ranges.length / 2 }, (_, index) => [ranges[2 * index], ranges[2 * index + 1]]);

export const total = (list) => list.reduce((sum, [start, end]) => sum + end - start, 0);

/** The ranges of `these` that share a byte with any of `those`. */
export const overlapping = (these, those) =>
  these.filter(([start, end]) => those.some(([from, to]) => start < to && from < end));
