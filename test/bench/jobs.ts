/**
 * What is measured. `target` is the least ratio of the fastest peer's time to dj's. `a` is 1 GiB of random bytes,
 * `text` 1 GiB of lines, and `img` 1 GiB that is a third random, a third text and a third zeros. $D is a loop device.
 */

const SIZES = ["64k", "256k", "1M"];
const dds = (operands, tail = "") =>
  SIZES.flatMap((bs) => [`dd ${operands} bs=${bs}${tail}`, `busybox dd ${operands} bs=${bs}${tail}`]);
const copy = { before: "rm -f b", check: "cmp a b" };
const toDisk = { disk: true, before: "blkdiscard -f $D 2>/dev/null; sync", check: "cmp img $D", rounds: 3 };
const DD_TO_DISK = "dd of=$D bs=4M oflag=direct conv=fsync";
const toPipe = " | cat >/dev/null";

const conversion = (operands, target) => ({
  name: `dd ${operands}`,
  dj: `dj dd if=text of=/dev/null bs=1M ${operands}`,
  peers: [`dd if=text of=/dev/null bs=1M ${operands}`],
  check: `cmp <(dj dd if=text bs=1M count=40 status=none ${operands}) <(dd if=text bs=1M count=40 status=none ${operands})`,
  target,
});

/** Programs that are built as dj is. */
export const YARDSTICKS = {
  empty: "export {};",
  "one-call": `import { dlopen } from "bun:ffi";
    dlopen("libc.so.6", { _exit: { args: ["i32"], returns: "void" } }).symbols._exit(0);`,
};

export const JOBS = [
  {
    name: "file to file",
    dj: "dj -i a -o b",
    peers: [...dds("if=a of=b"), "cp a b", "pv -q a >b"],
    ...copy,
    rounds: 7,
    target: 1.1,
  },
  { name: "file to file, untuned dd", dj: "dj -i a -o b", peers: ["dd if=a of=b"], ...copy, target: 10 },
  {
    name: "file to pipe",
    dj: `dj -i a${toPipe}`,
    peers: [...dds("if=a", toPipe), `cp a /dev/stdout${toPipe}`, `pv -q a${toPipe}`],
    check: "dj -Q -i a | cmp - a",
    rounds: 3,
    target: 3,
  },
  {
    name: "pipe to file",
    dj: "cat a | dj -F -o b",
    peers: [...dds("of=b"), "cp /dev/stdin b", "pv -q >b"].map((peer) => `cat a | ${peer}`),
    ...copy,
    rounds: 3,
    target: 1.5,
  },
  {
    name: "start-up, 200 runs",
    dj: "for i in {1..200}; do dj </dev/null; done",
    peers: ["for i in {1..200}; do ./empty </dev/null; done"],
    rounds: 9,
    target: 0.8,
  },
  {
    name: "start-up, against one call through bun:ffi",
    dj: "for i in {1..200}; do dj </dev/null; done",
    peers: ["for i in {1..200}; do ./one-call </dev/null; done"],
    rounds: 9,
  },
  {
    name: "one-byte blocks, 4 MiB",
    dj: "dj -i a -o b -b 1 -B 1 -c 4M",
    peers: ["dd if=a of=b bs=1 count=4M"],
    before: "rm -f b",
    check: "head -c 4M a | cmp - b",
    rounds: 5,
    target: 200,
  },
  {
    name: "--per-block",
    dj: "dj -i a -o b --per-block",
    peers: ["dd if=a of=b bs=1024"],
    ...copy,
    rounds: 3,
    target: 0.75,
  },
  {
    name: "--hash, against dc3dd",
    dj: "dj -i a -o b --hash sha256",
    peers: ["dc3dd if=a of=b hash=sha256"],
    ...copy,
    rounds: 3,
    target: 4,
  },
  {
    name: "--hash, against hashing alone",
    dj: "dj -i a -o b --hash sha256",
    peers: ["openssl sha256 a"],
    ...copy,
    target: 0.9,
  },
  { name: "--progress", dj: "dj -p -i a -o b", peers: ["dj -i a -o b"], ...copy, rounds: 15, target: 0.97 },
  {
    name: "--sparse, 64 GiB, against a second",
    dj: "dj -i holes -o b --sparse",
    peers: ["sleep 1"],
    before: "rm -f b; truncate -s 64G holes; printf abc | dj -Q -o holes -S 33G",
    check: "[ $(dj -Q -i b -s 33G -l 3)$(stat -c %s b) = abc68719476736 ]",
    rounds: 3,
    target: 1,
  },
  { name: "dd, default operands", dj: "dj dd if=a of=b", peers: ["dd if=a of=b"], ...copy, target: 10 },
  conversion("conv=ucase", 2),
  conversion("conv=lcase", 2),
  conversion("conv=ebcdic", 2),
  conversion("conv=swab", 3),
  conversion("conv=block cbs=80", 1),
  conversion("conv=unblock cbs=80", 1),
  {
    name: "flash raw",
    dj: "dj flash -y --no-verify img $D",
    peers: [`${DD_TO_DISK} if=img`, "bmaptool -q copy --nobmap img $D"],
    ...toDisk,
    rounds: 5,
    target: 1,
  },
  {
    name: "flash zst",
    dj: "dj flash -y --no-verify img.zst $D",
    peers: [`zstd -dc img.zst | ${DD_TO_DISK}`],
    needs: "[ -e img.zst ] || zstd -q img",
    ...toDisk,
    target: 1,
  },
  {
    name: "flash xz",
    dj: "dj flash -y --no-verify img.xz $D",
    peers: [`xz -T0 -dc img.xz | ${DD_TO_DISK}`],
    needs: "xz -k -0 -T0 img",
    ...toDisk,
    rounds: 2,
    target: 1,
  },
  {
    name: "backup zst",
    dj: "dj backup $D b.zst",
    peers: ["zstd -q -T0 <$D >b.zst; sha256sum b.zst >b.zst.sha256"],
    disk: true,
    needs: "dj flash -qqy img $D",
    before: "rm -f b.zst*; sync",
    check: "sha256sum --quiet -c b.zst.sha256; zstd -dc b.zst | cmp - img",
    rounds: 3,
    target: 1,
  },
  {
    name: "rescue",
    dj: "dj rescue a b map",
    peers: ["ddrescue -q a b map; sync b"],
    before: "rm -f b map*; sync",
    check: "cmp a b",
    target: 1,
  },
  {
    name: "10 GiB, against ten times 1 GiB",
    dj: `dj -i /dev/zero -l 10G --hash sha256${toPipe}`,
    peers: [`for i in {1..10}; do dj -i /dev/zero -l 1G --hash sha256${toPipe}; done`],
    rounds: 1,
    target: 0.9,
  },
  {
    name: "10 GiB file, against ten times 1 GiB",
    dj: "dj -i ten -o /dev/null",
    peers: ["for i in {0..9}; do dj -i ten -s $i\\G -l 1G -o /dev/null; done"],
    needs: "truncate -s 10G ten; cat ten >/dev/null",
    rounds: 3,
    target: 0.9,
  },
];
