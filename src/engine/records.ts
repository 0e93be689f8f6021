/** The plain loop of one read per block. It defines what a copy does; the fast paths only get there sooner. */
import { ESPIPE } from "../../ffi/constants.ts";
import { fillMemory } from "../../ffi/memory.ts";
import { isStorage } from "../endpoint/port.ts";
import { consume } from "../endpoint/position.ts";
import { callFailure, Failure, Status } from "../failure.ts";
import type { Flow } from "./flow.ts";

const WRITER_LEAVES_MS = 50;

/** `inBulk` may move some whole blocks at once, and says whether it did anything. */
export function copyRecords(flow: Flow, inBulk: () => boolean): void {
  const { reading } = flow.plan;
  let endsLeft = reading.files;
  let lastPartial = 0;
  for (let wanted = flow.nextLength(); wanted > 0 && endsLeft > 0; wanted = flow.nextLength()) {
    flow.watch.betweenRecords();
    if (inBulk()) continue;
    // A direct read that fails may still have filled some sectors. Padding first keeps them.
    if (reading.onError === "skip" && reading.pad !== undefined)
      fillMemory(flow.buffer.at, reading.pad, reading.block);
    const result = readBlock(flow, wanted);
    if (result < 0) {
      const failure = callFailure("read", flow.source.port.name, result);
      if (reading.onError !== "skip") throw failure;
      stepOverBadBlock(flow, failure, lastPartial);
      continue;
    }
    const length = flow.filled;
    flow.filled = 0;
    if (result === 0 && (length === 0 || !reading.readsPastFilemark)) endsLeft--;
    if (length === 0) continue;
    lastPartial = length < reading.block ? length : 0;
    if (lastPartial === 0) flow.passBlocks(flow.buffer.at, 1);
    else if (!passPartialBlock(flow, length)) return;
    if (reading.stride > 1 && result > 0) passOverStride(flow);
  }
  if (endsLeft > 0) flow.watch.betweenRecords();
}

/** Reads into the buffer, once or until the block is full. Gives the last read's result. */
function readBlock(flow: Flow, wanted: number): number {
  for (;;) {
    const result = flow.source.read(flow.buffer.at + flow.filled, wanted - flow.filled);
    if (result > 0) flow.filled += result;
    if (result <= 0 || flow.filled === wanted || !flow.plan.reading.fill) return result;
    flow.watch.checkpoint();
  }
}

/** False when the partial block ends the run. */
function passPartialBlock(flow: Flow, length: number): boolean {
  const { onPartial, pad } = flow.plan.reading;
  const { source, watch } = flow;
  flow.countPartial(length);
  if (onPartial === "stop" || onPartial === "notice") watch.notice({ kind: "partialRead" });
  flow.passPartial(length, pad);
  if (onPartial !== "stop") return true;
  if (isStorage(source.port.kind) && source.remaining() === 0) return false;
  if (isStorage(source.port.kind)) checkStopIsEnd(flow);
  else if (source.mayHoldMore(flow.plan.reading.limit ? 0 : WRITER_LEAVES_MS)) {
    watch.notice({ kind: "streamMayHoldMore", toDisk: flow.writer.lanes.some(({ port }) => port.kind === "disk") });
  }
  return false;
}

/** A read that runs into a bad sector comes up short instead of failing. That must not pass for the end. */
function checkStopIsEnd({ source, buffer, plan, watch }: Flow): void {
  const next = source.probe(buffer.at);
  if (next < 0) throw callFailure("read", source.port.name, next);
  if (next === 0) return;
  const text = `a read came up short ${source.remaining()} bytes before the end; -F reads on`;
  if (plan.writing.truncate === "end") throw new Failure(Status.io, source.port.name, text);
  watch.notice({ kind: "text", subject: source.port.name, text });
}

/**
 * dd's `noerror`. After a partial block, the error belongs to the rest of that block. Otherwise the block counts as
 * empty, and goes out as the failed read left it if padding was asked for.
 */
function stepOverBadBlock(flow: Flow, failure: Failure, lastPartial: number): void {
  const { block, pad } = flow.plan.reading;
  flow.watch.notice({ kind: "steppedOver", failure });
  const { filled } = flow;
  flow.filled = 0;
  const result = flow.source.stepOver(block - lastPartial - filled);
  if (result < 0 && result !== -ESPIPE) throw callFailure("seek", flow.source.port.name, result);
  if (pad === undefined || lastPartial > 0) return;
  flow.countPartial(0);
  flow.passPartial(block, undefined);
}

function passOverStride(flow: Flow): void {
  const { source, plan } = flow;
  const { block, stride } = plan.reading;
  const bytes = (stride - 1) * block;
  if (isStorage(source.port.kind)) source.moveTo(source.taken + Math.min(bytes, source.remaining()));
  else consume(source, BigInt(bytes), { at: flow.buffer.at, length: block }, flow.watch);
}
