/**
 * What a command wants done, as read-only data. The engine never asks which command wrote a plan: everything that
 * differs between them is a field here.
 */

export type OpenFlag =
  "append" | "direct" | "directory" | "dsync" | "sync" | "nonblock" | "noatime" | "nocache" | "noctty" | "nofollow";

export interface End {
  /** Undefined for standard input or output. */
  readonly path: string | undefined;
  /** What messages call it. */
  readonly name: string;
  readonly flags: readonly OpenFlag[];
  /** Take a disk's page cache at its word. That cache does not see what is written through a partition. */
  readonly trustsCache?: boolean;
}

/** So many blocks, then one shorter read of `tail` bytes. */
export interface Limit {
  readonly blocks: number;
  readonly tail: number;
}

export interface Reading {
  readonly block: number;
  readonly skip: bigint;
  readonly limit: Limit | undefined;
  /** Input that ends before the limit is a failure. */
  readonly mustReachLimit: boolean;
  /** Read on until each block is full. */
  readonly fill: boolean;
  /** After a partial block: give notice and stop, give notice, warn once if more input follows, or say nothing. */
  readonly onPartial: "stop" | "notice" | "warn" | "ignore";
  /** After a failed read: stop, try once more (after an empty read too), or step over the block. */
  readonly onError: "stop" | "retry" | "skip";
  /** The byte that fills up a partial block. */
  readonly pad: number | undefined;
  /** Use every nth block. */
  readonly stride: number;
  /** How many ends of file end the run. */
  readonly files: number;
  /** An empty read that comes while a block is being filled ends only that block, and not the input. */
  readonly readsPastFilemark: boolean;
}

export interface Writing {
  readonly block: number;
  readonly seek: bigint;
  /** Input gathers into whole output blocks. Otherwise each input block goes out before the next is read. */
  readonly gather: boolean;
  /** The byte that fills up the last gathered block. */
  readonly pad: number | undefined;
  readonly stride: number;
  readonly create: "may" | "must" | "never";
  /** Before copying, "empty" empties the output and "start" cuts it at the seek offset. "end" cuts after success. */
  readonly truncate: "never" | "empty" | "start" | "end";
  /** Zeros become holes: "punch" clears any old bytes under them, "seek" steps over zero blocks and leaves those. */
  readonly holes: "none" | "punch" | "seek";
  /** "durable" also syncs a new file's folder, and passes over outputs that have no medium. */
  readonly sync: "none" | "fdatasync" | "fsync" | "durable";
  /** The output may share the input's extents, or be copied by a server, so that the bytes are never read. */
  readonly reflink: boolean;
  /** Bytes a second. */
  readonly rate: number | undefined;
  /** Each output is a disk: it is written directly, on a thread of its own, and its partitions are reread. */
  readonly disks: boolean;
}

export const ALGORITHMS = ["md5", "sha1", "sha256", "sha512", "blake2b"] as const;
export type Algorithm = (typeof ALGORITHMS)[number];

/** In hex digits. */
export const DIGEST_LENGTHS: Readonly<Record<Algorithm, number>> = {
  md5: 32,
  sha1: 40,
  sha256: 64,
  sha512: 128,
  blake2b: 128,
};

export interface Digest {
  readonly algorithm: Algorithm;
  /** In lower case. */
  readonly hex: string;
}

export interface Range {
  readonly start: number;
  readonly length: number;
  readonly digest?: Digest;
}

export const COMPRESSIONS = ["zstd", "gzip", "xz"] as const;
export type Compression = (typeof COMPRESSIONS)[number];

export type StagePlan =
  | { readonly kind: "translate"; readonly table: Uint8Array }
  | { readonly kind: "swab" }
  | { readonly kind: "block" | "unblock"; readonly size: number; readonly space: number; readonly newline: number }
  | { readonly kind: "decompress"; readonly rawAllowed: boolean }
  | { readonly kind: "compress"; readonly format: Compression }
  | { readonly kind: "expect"; readonly digest: Digest }
  | { readonly kind: "diskImageOnly" }
  | { readonly kind: "pattern"; readonly bytes: Uint8Array };

/** Only these ranges of a stream of `size` bytes are written, each at its own offset. In rising order. */
export interface Selection {
  readonly size: number;
  readonly ranges: readonly Range[];
}

export interface Checks {
  readonly hashes: readonly Algorithm[];
  readonly window: number | undefined;
  readonly expect: Digest | undefined;
  readonly verify: boolean;
}

export interface Plan {
  readonly input: End;
  readonly outputs: readonly End[];
  readonly reading: Reading;
  readonly stages: readonly StagePlan[];
  readonly selection: Selection | undefined;
  readonly writing: Writing;
  readonly checks: Checks;
  /**
   * "dj" skips and seeks to the byte, waits out EAGAIN, and writes what it holds when a read fails or a signal comes.
   * "posix" skips by counting reads, cannot seek on a stream, and drops an unfinished block, as dd does.
   */
  readonly rules: "dj" | "posix";
  readonly guards: "on" | "forced" | "none";
  /** Bypass the page cache where possible, and make unaligned pieces come out exact. */
  readonly direct: boolean;
  readonly perBlock: boolean;
  readonly dryRun: boolean;
}

export interface RescuePlan {
  readonly source: string;
  readonly image: string;
  readonly map: string;
  readonly skip: bigint;
  readonly length: bigint | undefined;
  readonly sectorSize: number | undefined;
  readonly retries: number;
  readonly reverse: boolean;
  readonly direct: boolean;
  readonly force: boolean;
  readonly dryRun: boolean;
}

/** How a run talks on standard error. */
export interface Voice {
  readonly style: "asv" | "human" | "dd" | "summary" | "json";
  /** The command, as a summary names it. */
  readonly task: string;
  /** Statistics need 1, notices 2, the settings dump 3. */
  readonly level: number;
  readonly progress: boolean;
}

export function standardInput(path: string | undefined): End {
  return path === undefined || path === "-" ? { path: undefined, name: "<stdin>", flags: [] } : namedEnd(path);
}

export function standardOutput(path: string | undefined): End {
  return path === undefined || path === "-" ? { path: undefined, name: "<stdout>", flags: [] } : namedEnd(path);
}

export function namedEnd(path: string): End {
  return { path, name: path, flags: [] };
}

export function limitOf(bytes: bigint, block: number): Limit {
  return { blocks: Number(bytes / BigInt(block)), tail: Number(bytes % BigInt(block)) };
}

export function limitBytes(reading: Reading): bigint | undefined {
  return reading.limit && BigInt(reading.limit.blocks) * BigInt(reading.block) + BigInt(reading.limit.tail);
}

/** True when the stages may put out another number of bytes than they take in. */
export function changesLength(plan: Plan): boolean {
  return plan.stages.some(({ kind }: StagePlan): boolean => /^(block|unblock|decompress|compress)$/.test(kind));
}

const SECTOR = 512;

/** The whole input, byte for byte and counted in sectors. Each command starts from this and says what differs. */
export function wholeCopy(input: End, outputs: readonly End[]): Plan {
  return {
    input,
    outputs,
    reading: {
      block: SECTOR,
      skip: 0n,
      limit: undefined,
      mustReachLimit: false,
      fill: true,
      onPartial: "ignore",
      onError: "stop",
      pad: undefined,
      stride: 1,
      files: 1,
      readsPastFilemark: false,
    },
    stages: [],
    selection: undefined,
    writing: {
      block: SECTOR,
      seek: 0n,
      gather: true,
      pad: undefined,
      stride: 1,
      create: "may",
      truncate: "never",
      holes: "none",
      sync: "none",
      reflink: false,
      rate: undefined,
      disks: false,
    },
    checks: { hashes: [], window: undefined, expect: undefined, verify: false },
    rules: "dj",
    guards: "on",
    direct: false,
    perBlock: false,
    dryRun: false,
  };
}

/** `reading`, held to exactly so many bytes. */
export function exactly(reading: Reading, bytes: bigint): Reading {
  return { ...reading, limit: limitOf(bytes, reading.block), mustReachLimit: true };
}
