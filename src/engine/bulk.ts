/**
 * Fast paths for reading. Each moves only whole blocks that the plain loop would have read just the same, and leaves
 * anything irregular (a short read, an error, the tail) for that loop to meet.
 */
import { bytesWaiting } from "../../ffi/ioctl.ts";
import { copyMemory } from "../../ffi/memory.ts";
import { holeFinder } from "../endpoint/holes.ts";
import { isEndless, isStorage, sameFile } from "../endpoint/port.ts";
import { ZEROS } from "../memory.ts";
import type { Plan } from "../plan.ts";
import { GiB, KiB, MiB, roundDown } from "../units.ts";
import type { Flow } from "./flow.ts";
import { type Lane, widenPipe } from "./lane.ts";
import { sliceOf } from "./pace.ts";
import { takeShortcut } from "./shortcut.ts";

/** Small enough to stay in a core's cache between the read and the write. */
const CHUNK: number = 256 * KiB;
/** Direct I/O has no read-ahead, so only large calls keep a disk busy. */
const DIRECT_CHUNK: number = 4 * MiB;
/** Zeros that take work to put out go in steps of this much, between which signals are answered. */
const ZERO_STEP: number = 16 * MiB;

/** The size of the input buffer. */
export function chunkSize(plan: Plan, direct: boolean): number {
  const { block } = plan.reading;
  const { rate } = plan.writing;
  const chunk = Math.min(direct ? DIRECT_CHUNK : CHUNK, rate === undefined ? GiB : sliceOf(rate));
  return plan.perBlock ? block : roundDown(chunk, block) || block;
}

/** True when nothing has to see the bytes that are written. */
function isUnwatched({ checks, selection }: Plan): boolean {
  return checks.hashes.length === 0 && !checks.expect && !checks.verify && !selection;
}

function allowsShortcut(plan: Plan): boolean {
  const { holes, rate, disks } = plan.writing;
  return isUnwatched(plan) && holes === "none" && rate === undefined && !disks && !plan.direct;
}

/** Gives a step that passes over input which need not be read: holes, and what `unwanted` says nobody will use. */
function jumper(flow: Flow, unwanted: () => number): () => boolean {
  const { plan, source, writer } = flow;
  const { block } = plan.reading;
  if (plan.stages.length > 0 || source.port.kind === "pipe") return (): boolean => false;
  const findHole = plan.writing.holes === "punch" ? holeFinder(source) : (): number => 0;
  const free = isUnwatched(plan) && writer.lanes.every((lane: Lane): boolean => lane.keepsHoles());
  const step = Math.max(block, free ? 64 * GiB : ZERO_STEP);
  return (): boolean => {
    const known = isStorage(source.port.kind) ? source.remaining() : Number.POSITIVE_INFINITY;
    const length = Math.min(known, unwanted() || Math.min(findHole(), step));
    const blocks = Math.min(Math.floor(length / block), flow.blocksLeft());
    if (blocks <= 0) return false;
    source.moveTo(source.taken + blocks * block);
    flow.passBlocks(ZEROS, blocks);
    return true;
  };
}

/** Gives a step that reads many blocks in one call. */
function chunker(flow: Flow): () => boolean {
  const { plan, source, buffer } = flow;
  const { block, fill } = plan.reading;
  const { fd, kind } = source.port;
  let plainUntil = 0;
  let narrow = kind === "pipe" && (fill || block <= 64 * KiB);

  // Without `fill`, only blocks that a pipe already holds are sure to be whole.
  const certain = (): number =>
    isStorage(kind) ? source.remaining() : kind === "pipe" && !fill ? bytesWaiting(fd) : buffer.length;

  return (): boolean => {
    if (narrow && source.taken >= MiB) {
      narrow = false;
      widenPipe(fd);
    }
    if (source.taken < plainUntil || source.shortRead > 0 || buffer.length === block) return false;
    const length = Math.min(roundDown(Math.min(certain(), buffer.length), block), flow.blocksLeft() * block);
    if (length <= block) return false;
    const start = source.taken;
    const got = source.readOnce(buffer.at + flow.filled, length - flow.filled);
    if (got < 0) source.stumble = got;
    const held = flow.filled + Math.max(0, got);
    const whole = roundDown(held, block);
    if (got <= 0 || (held < length && kind !== "pipe")) plainUntil = start + length;
    if (held > whole && kind !== "pipe") source.moveTo(start + whole);
    flow.filled = 0;
    if (whole > 0) flow.passBlocks(buffer.at, whole / block);
    if (held > whole && kind === "pipe") {
      copyMemory(buffer.at, buffer.at + whole, held - whole);
      flow.filled = held - whole;
    }
    return true;
  };
}

/** Runs the fast paths that come first, and gives the step that the record loop tries before each block. */
export function startBulk(flow: Flow, unwanted: () => number): () => boolean {
  const { plan, source, writer } = flow;
  const { kind, stat } = source.port;
  const onItself = writer.lanes.filter((lane: Lane): boolean => sameFile(lane.port.stat, stat));
  // Within one file, reading early changes nothing as long as the writes stay behind the reads.
  const staysBehind = (lane: Lane): boolean =>
    lane.sink.origin <= source.origin && plan.stages.length === 0 && plan.writing.stride === 1;
  // What is taken from a pipe cannot be put back, so it is not taken early for outputs that gain nothing by that.
  const drains = kind === "pipe" && writer.lanes.some((lane: Lane): boolean => lane.port.kind !== "other");
  const eligible = isStorage(kind) || isEndless(kind) || drains;
  if (plan.perBlock || plan.reading.stride > 1 || !eligible || !onItself.every(staysBehind))
    return (): boolean => false;
  const worthIt = source.remaining() > CHUNK || plan.writing.reflink;
  if (isStorage(kind) && source.port.alignment === 0 && onItself.length === 0 && worthIt && allowsShortcut(plan))
    takeShortcut(flow);
  const jump = jumper(flow, unwanted);
  const chunk = chunker(flow);
  return plan.writing.holes === "punch" || plan.selection ? (): boolean => jump() || chunk() : chunk;
}
