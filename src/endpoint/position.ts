/** Skipping input and seeking output before a copy. */
import { EOVERFLOW, ESPIPE, S_IFCHR, S_IFREG, SEEK_CUR, SEEK_END, SEEK_SET } from "../../ffi/constants.ts";
import { lseek } from "../../ffi/io.ts";
import type { Address } from "../../ffi/memory.ts";
import { callFailure } from "../failure.ts";
import type { Plan } from "../plan.ts";
import type { Watch } from "../tally.ts";
import { MAX_OFFSET, minOffset } from "../units.ts";
import type { Port } from "./port.ts";
import { readAt, type Source } from "./source.ts";

export interface Scratch {
  readonly at: Address;
  readonly length: number;
}

/** Seeks a named end. False if it cannot seek, which includes tapes: they accept the call and stay where they are. */
function seekTo(port: Port, offset: bigint, action: "skip" | "seek"): boolean {
  if (port.path === undefined) return false;
  const result = lseek(port.fd, offset, SEEK_SET);
  if (result < 0n && result !== BigInt(-ESPIPE))
    throw callFailure(action, `${port.name}: ${action} to byte ${offset}`, Number(result));
  const positionless = port.stat.type === S_IFCHR && port.stat.device.startsWith("1:");
  return result === offset || (result >= 0n && positionless);
}

/** Seeks as dd does, from where any descriptor stands. False on a stream. */
function seekBy(port: Port, offset: bigint, action: "skip" | "seek"): boolean {
  const result = offset > MAX_OFFSET ? BigInt(-EOVERFLOW) : lseek(port.fd, offset, SEEK_CUR);
  if (result >= 0n) return true;
  if (action === "skip" && lseek(port.fd, 0n, SEEK_END) < 0n) return false;
  throw callFailure(action, port.name, Number(result));
}

function mustRead(source: Source, at: Address, length: number, watch: Watch): number {
  watch.checkpoint();
  const got = source.read(at, length);
  if (got < 0) throw callFailure("read", source.port.name, got);
  return got;
}

/** Reads and drops exactly `bytes`, telling `count` of each read. False if the input ends first. */
export function consume(
  source: Source,
  bytes: bigint,
  scratch: Scratch,
  watch: Watch,
  count?: (got: number) => void,
): boolean {
  for (let left = bytes; left > 0n; ) {
    const got = mustRead(source, scratch.at, Number(minOffset(left, BigInt(scratch.length))), watch);
    if (got === 0) return false;
    left -= BigInt(got);
    count?.(got);
  }
  return true;
}

function skipBytes(source: Source, plan: Plan, scratch: Scratch, watch: Watch): boolean {
  const { port } = source;
  const { skip, block } = plan.reading;
  if (port.size !== undefined && (port.path !== undefined || !plan.perBlock)) {
    const available = port.size > source.origin ? port.size - source.origin : 0n;
    const step = minOffset(skip, available);
    seekBy(port, step, "skip");
    if (port.path === undefined) watch.tally.skipped = step;
    if (step === skip) return true;
    // Some files hold more than their size says, so only a read can tell that this is the end.
    if (readAt(port, scratch.at, 1, source.origin + step, watch) <= 0) return false;
    seekBy(port, -step, "skip");
    watch.tally.skipped = 0n;
  }
  if (seekTo(port, skip, "skip")) {
    const sizeless = port.stat.type === S_IFREG || port.kind === "null";
    return !sizeless || readAt(port, scratch.at, 1, skip - 1n, watch) !== 0;
  }
  const length = port.kind === "other" || plan.perBlock ? block : scratch.length;
  return consume(source, skip, { at: scratch.at, length }, watch, (got: number): void => {
    watch.tally.skipped += BigInt(got);
    watch.publish();
  });
}

/** dd skips a stream by counting reads, so short ones leave it short of the offset. */
function skipRecords(source: Source, plan: Plan, scratch: Scratch, watch: Watch): boolean {
  const { port } = source;
  const { skip, block, fill } = plan.reading;
  if (seekBy(port, skip, "skip")) return port.stat.type !== S_IFREG || source.origin + skip <= port.stat.size;
  for (let left = skip; left > 0n; left -= BigInt(block)) {
    const length = minOffset(left, BigInt(block));
    const before = source.taken;
    if (fill) consume(source, length, scratch, watch);
    else mustRead(source, scratch.at, Number(length), watch);
    if (source.taken === before) break;
  }
  return BigInt(source.taken) === skip;
}

/** Moves the input to where the copy starts. False if there is then nothing to copy. */
export function skipInput(source: Source, plan: Plan, scratch: Scratch, watch: Watch): boolean {
  if (plan.reading.skip === 0n) return true;
  const reached = (plan.rules === "dj" ? skipBytes : skipRecords)(source, plan, scratch, watch);
  source.restart();
  if (!reached) watch.notice({ kind: "skipPastEnd", subject: source.port.name });
  return reached || plan.rules === "posix";
}

/** Moves an output to where the copy starts. False if it has to be sent NULs instead. */
export function seekOutput(port: Port, plan: Plan): boolean {
  const { seek } = plan.writing;
  return seek === 0n || (plan.rules === "dj" ? seekTo : seekBy)(port, seek, "seek");
}
