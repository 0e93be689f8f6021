/** Every command and option that dj has, but for dd's operands. */

import { COMPRESSIONS } from "../plan.ts";
import { defineTable, type Table } from "./table.ts";

const HELP = { help: { type: "boolean", alias: "h", description: "show this help" } } as const;

const RUN = {
  progress: { type: "boolean", alias: "p", description: "show progress" },
  json: { type: "boolean", description: "print only JSON lines on standard error" },
  "dry-run": { type: "boolean", description: "say which bytes would go where; change nothing" },
  force: { type: "boolean", description: "override safety refusals" },
} as const;

const DISK_RUN = {
  ...RUN,
  progress: { ...RUN.progress, description: "show progress (the default on a terminal)" },
  "no-progress": { type: "boolean", description: "show no progress" },
  quiet: { type: "boolean", alias: "q", description: "no notices or progress; twice, no summary" },
  ...HELP,
} as const;

const YES = { yes: { type: "boolean", alias: "y", description: "do not ask first" } } as const;

export const COPY = defineTable({
  meta: { name: "dj", description: "copy exact byte ranges between files, pipes and devices" },
  args: {
    input: { type: "string", alias: "i", valueHint: "FILE", description: "read FILE (default: standard input)" },
    output: { type: "string", alias: "o", valueHint: "FILE", description: "write FILE, never truncating it" },
    "input-block": { type: "string", alias: "b", valueHint: "SIZE", description: "bytes a read (1024)" },
    "output-block": { type: "string", alias: "B", valueHint: "SIZE", description: "bytes a write (1024)" },
    skip: { type: "string", alias: "s", valueHint: "SIZE", description: "start SIZE bytes into the input" },
    seek: { type: "string", alias: "S", valueHint: "SIZE", description: "start SIZE bytes into the output" },
    count: { type: "string", alias: "c", valueHint: "N", description: "read N blocks (0: no limit)" },
    length: { type: "string", alias: "l", valueHint: "SIZE", description: "read exactly SIZE bytes" },
    full: { type: "boolean", alias: "F", description: "fill every block; do not stop at a partial read" },
    retry: { type: "boolean", alias: ["n", "f"], description: "go on after partial reads; retry others once" },
    pad: {
      type: "string",
      alias: "a",
      valueHint: "BYTE",
      description: "fill up a partial block with BYTE or 0xNN",
    },
    A: { type: "boolean", description: "fill up a partial block with NUL" },
    truncate: { type: "boolean", description: "cut the output where writing ended" },
    tee: { type: "string", valueHint: "FILE", description: "also write FILE; may be repeated" },
    hash: { type: "string", valueHint: "LIST", description: "print md5, sha1, sha256, sha512 or blake2b" },
    "hash-window": { type: "string", valueHint: "SIZE", description: "also print a digest of every SIZE bytes" },
    expect: { type: "string", valueHint: "ALG:HEX", description: "fail unless the stream has this digest" },
    verify: { type: "boolean", description: "read each output back from its medium" },
    sparse: { type: "boolean", description: "keep runs of zeros as holes" },
    reflink: { type: "boolean", description: "share extents where possible, else copy" },
    direct: { type: "boolean", description: "bypass the page cache" },
    sync: { type: "boolean", description: "succeed only once the data is on the medium" },
    rate: { type: "string", valueHint: "SIZE", description: "write at most SIZE bytes a second" },
    decompress: { type: "boolean", description: "unpack gzip, zstd, xz, bzip2 or zip" },
    compress: {
      type: "enum",
      options: [...COMPRESSIONS],
      valueHint: "FORMAT",
      description: "pack as zstd, gzip or xz",
    },
    "per-block": { type: "boolean", description: "make one read or write call per block" },
    ...RUN,
    human: { type: "boolean", alias: "H", description: "print statistics for people" },
    quiet: { type: "boolean", alias: "q", description: "no notices; twice, no statistics" },
    Q: { type: "boolean", description: "the same as -qq" },
    debug: { type: "boolean", alias: "d", description: "print the settings; undoes one -q" },
    ...HELP,
    version: { type: "boolean", description: "show the version" },
  },
  examples: [
    ["dj -H -i a.img -o b.img --sync -p", "copy, with progress"],
    ["dj -i a.img -s 1M -l 512 -o part.bin", "cut out 512 bytes at 1 MiB"],
    ["printf '\\x55\\xaa' | dj -o a.img -S 510", "patch two bytes in place"],
    ["tar c dir | dj -o t.tar --hash sha256", "save a whole stream, and hash it"],
  ],
});

export const FLASH = defineTable({
  meta: { name: "flash", description: "write an image to disks, and verify them" },
  args: {
    image: {
      type: "positional",
      valueHint: "IMAGE",
      description: "raw, gzip, zstd, xz, bzip2 or zip; - is standard input",
    },
    device: { type: "positional", valueHint: "DEVICE...", description: "block devices to overwrite" },
    expect: {
      type: "string",
      valueHint: "ALG:HEX",
      description: "the digest that IMAGE, as it is stored, must have",
    },
    bmap: { type: "string", valueHint: "FILE", description: "write only the ranges in this block map" },
    raw: { type: "boolean", description: "write IMAGE as it is, even if it looks packed" },
    "no-verify": { type: "boolean", description: "do not read the disks back" },
    ...YES,
    ...DISK_RUN,
  },
  examples: [["sudo dj flash os.img.xz /dev/sdX", "ask, write, sync and verify"]],
});

export const BACKUP = defineTable({
  meta: { name: "backup", description: "save a disk as an image, with its checksum" },
  args: {
    device: { type: "positional", valueHint: "DEVICE", description: "the disk to read" },
    image: {
      type: "positional",
      valueHint: "IMAGE",
      description: "compressed if named .zst, .gz or .xz; else sparse",
    },
    used: { type: "boolean", description: "stop after the last partition" },
    ...DISK_RUN,
  },
  examples: [["sudo dj backup --used /dev/sdX card.img.zst", "also writes card.img.zst.sha256"]],
});

export const WIPE = defineTable({
  meta: { name: "wipe", description: "overwrite a disk" },
  args: {
    device: { type: "positional", valueHint: "DEVICE", description: "the block device to overwrite" },
    random: { type: "boolean", description: "write random bytes, not zeros" },
    pattern: { type: "string", valueHint: "HEX", description: "repeat these bytes, not zeros" },
    quick: { type: "boolean", description: "zero only partition tables and signatures" },
    verify: { type: "boolean", description: "read the disk back" },
    ...YES,
    ...DISK_RUN,
  },
  examples: [["sudo dj wipe --quick /dev/sdX", "make a disk look blank"]],
});

export const RESCUE = defineTable({
  meta: { name: "rescue", description: "copy what can be read from a failing disk" },
  args: {
    source: { type: "positional", valueHint: "SOURCE", description: "the failing disk or file" },
    image: { type: "positional", valueHint: "IMAGE", description: "the file or disk to fill" },
    map: { type: "positional", valueHint: "MAP", description: "a ddrescue mapfile; run again to resume from it" },
    retries: { type: "string", alias: "r", valueHint: "N", description: "try bad sectors N more times (0)" },
    reverse: { type: "boolean", alias: "R", description: "work from the end to the start" },
    "sector-size": { type: "string", valueHint: "SIZE", description: "the smallest read (the disk's own, or 512)" },
    skip: { type: "string", alias: "s", valueHint: "SIZE", description: "start SIZE bytes into the source" },
    length: { type: "string", alias: "l", valueHint: "SIZE", description: "rescue only SIZE bytes" },
    "no-direct": { type: "boolean", description: "read through the page cache" },
    status: { type: "string", valueHint: "MAP", description: "only draw the state of MAP" },
    yes: { ...YES.yes, description: "do not ask before overwriting a disk" },
    ...DISK_RUN,
  },
  examples: [
    ["sudo dj rescue /dev/sdX disk.img disk.map", "start, or resume"],
    ["dj rescue --status disk.map", "see how far it got"],
  ],
});

export const DEVICES = defineTable({
  meta: { name: "devices", description: "list disks, and whether each is in use" },
  args: { json: { type: "boolean", description: "print JSON" }, ...HELP },
  examples: [["dj devices", "needs no root"]],
});

export const SHELLS = ["bash", "zsh", "fish"] as const;

export const COMPLETIONS = defineTable({
  meta: { name: "completions", description: "print a completion script for a shell" },
  args: { shell: { type: "positional", valueHint: "SHELL", description: SHELLS.join(", ") }, ...HELP },
  examples: [["source <(dj completions bash)", "for this shell only"]],
});

export const DD = defineTable({
  meta: { name: "dd", description: "run a GNU dd command line" },
  args: {
    operand: { type: "positional", valueHint: "OPERAND...", description: "as for dd; there are no safety checks" },
    help: { type: "boolean", description: "show this help" },
    version: COPY.args.version,
  },
  examples: [["dj dd if=a.img of=b.img bs=1M status=progress", "or call dj through a link named dd"]],
});

export const HELP_COMMAND = defineTable({
  meta: { name: "help", description: "show the help of dj, or of one command" },
  args: { command: { type: "positional", valueHint: "[COMMAND]", description: "the command to explain" }, ...HELP },
  examples: [["dj help flash", "the same as dj flash --help"]],
});

export const SUBCOMMANDS: readonly Table[] = [DEVICES, FLASH, BACKUP, WIPE, RESCUE, DD, COMPLETIONS, HELP_COMMAND];
