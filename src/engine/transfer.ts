/** A whole copy, from open ends to closed ones. */
import type { Address } from "../../ffi/memory.ts";
import { dropCopied, forgetCache } from "../endpoint/cache.ts";
import { closePort, rescanPartitions, setLength, syncOutput } from "../endpoint/finish.ts";
import type { Port } from "../endpoint/port.ts";
import { skipInput } from "../endpoint/position.ts";
import { Source } from "../endpoint/source.ts";
import { dataFailure, Failure, Interrupted, Status } from "../failure.ts";
import { changesLength, type Digest, limitBytes, type Plan } from "../plan.ts";
import { chain } from "../stage/chain.ts";
import { passThrough } from "../stage/convert.ts";
import { checkDigest } from "../stage/digest.ts";
import type { Ledger } from "../stage/ledger.ts";
import type { Delivery, Result, Watch } from "../tally.ts";
import type { Buffers } from "./buffers.ts";
import { startBulk } from "./bulk.ts";
import { bytesToRead, bytesToWrite } from "./extent.ts";
import { Flow } from "./flow.ts";
import { Lane } from "./lane.ts";
import { copyRecords } from "./records.ts";
import { selector } from "./selection.ts";
import { verify } from "./verify.ts";
import { Witness } from "./witness.ts";
import { Writer } from "./writer.ts";

export interface Ends {
  readonly input: Port;
  readonly outputs: readonly Port[];
  /** One for each output when the plan verifies, else none. */
  readonly readers: readonly Port[];
  readonly buffers: Buffers;
}

function failureOf(step: () => void): Failure | undefined {
  try {
    step();
    return undefined;
  } catch (thrown) {
    if (thrown instanceof Failure) return thrown;
    throw thrown;
  }
}

/** Reports a failure and gives false, so that the steps which still make sense can follow. */
function attempt(watch: Watch, step: () => void): boolean {
  const failure = failureOf(step);
  if (failure) watch.fail(failure);
  return failure === undefined;
}

function eachWorking(lanes: readonly Lane[], watch: Watch, step: (lane: Lane, index: number) => void): void {
  for (const [index, lane] of lanes.entries()) lane.ok &&= attempt(watch, (): void => step(lane, index));
}

/** Passes on the block that a failed read or a signal left unfinished. Nothing was read to pad. */
function salvage(flow: Flow): void {
  const length = flow.filled;
  flow.filled = 0;
  if (length === 0 || flow.plan.rules !== "dj" || flow.writer.broken) return;
  flow.countPartial(length);
  flow.passPartial(length, undefined);
}

function readAll(flow: Flow, unwanted: () => number): void {
  const { plan, source, watch } = flow;
  const anyLeft = skipInput(source, plan, flow.buffer, watch);
  flow.writer.start();
  if (anyLeft) copyRecords(flow, startBulk(flow, unwanted));
  if (source.stumble < 0) source.noteRecovery(source.stumble);
  const wanted = limitBytes(plan.reading) ?? 0n;
  if (plan.reading.mustReachLimit && watch.tally.bytesIn < wanted) {
    throw dataFailure(source.port.name, `ended after ${watch.tally.bytesIn} of ${wanted} bytes`);
  }
}

/** Copies, and writes out whatever is held. True if the stream was whole. */
function copy(flow: Flow, unwanted: () => number): boolean {
  const { stages, writer, watch } = flow;
  const early = failureOf((): void => readAll(flow, unwanted));
  if (early) watch.fail(early);
  const late = failureOf((): void => {
    if (writer.broken || (early && early.status !== Status.io)) return;
    salvage(flow);
    stages.drain();
    writer.pad();
  });
  // That the data is incomplete is no news after a failed read.
  if (late && !(early && late.status === Status.data)) watch.fail(late);
  const flushed = attempt(watch, (): void => writer.flush());
  for (const lane of writer.lanes) {
    if (lane.ok) lane.ok = attempt(watch, (): void => lane.settle());
    else attempt(watch, (): void => lane.abandon());
  }
  writer.closeStretch();
  return !early && !late && flushed;
}

/** After a signal: writes what is held if that can be done at once, and makes the tally exact. */
function abandon(flow: Flow): void {
  const { plan, writer, watch } = flow;
  try {
    if (plan.rules === "dj" && !plan.writing.disks) {
      watch.allowLastWrites();
      attempt(watch, (): void => {
        if (plan.stages.length === 0) salvage(flow);
        writer.flush();
      });
    }
  } catch (thrown) {
    if (!(thrown instanceof Interrupted)) throw thrown;
  }
  for (const lane of writer.lanes) attempt(watch, (): void => lane.abandon());
  writer.closeStretch();
}

function readBack(
  plan: Plan,
  lanes: readonly Lane[],
  readers: readonly Port[],
  ledger: Ledger,
  watch: Watch,
): void {
  const working = lanes.filter((lane: Lane): boolean => lane.ok);
  watch.enter("verify", working.length * (working[0]?.written() ?? 0));
  eachWorking(lanes, watch, (lane: Lane, index: number): void => {
    const reader = readers[index];
    if (!reader) throw new Failure(Status.bug, lane.port.name, "was not opened for reading back");
    verify(
      reader,
      lane.sink.origin,
      plan.selection?.ranges ?? [{ start: 0, length: lane.written() }],
      ledger,
      watch,
    );
    lane.verified = true;
  });
}

/** dd's `nocache`. With nothing to copy, it asks for the whole file, and only that request can fail. */
function dropCaches({ plan, source, writer, watch }: Flow): void {
  const drop = (port: Port, origin: bigint, length: number, toTheEnd: boolean): void => {
    if (limitBytes(plan.reading) === 0n) forgetCache(port);
    else dropCopied(port, origin, length, toTheEnd);
  };
  if (source.port.flags.includes("nocache"))
    attempt(watch, () => drop(source.port, source.origin, source.taken, source.ended));
  eachWorking(writer.lanes, watch, ({ port, sink }) => {
    const atItsEnd =
      sink.leftDirectIo || (source.ended && (plan.writing.truncate !== "never" || port.path === undefined));
    if (port.flags.includes("nocache") || sink.leftDirectIo) drop(port, sink.origin, sink.offset, atItsEnd);
  });
}

/** Syncs, verifies, cuts and closes. Only a `whole` stream is verified, or may cut an output. */
function finish(flow: Flow, ends: Ends, ledger: Ledger | undefined, whole: boolean): void {
  const { plan, source, watch } = flow;
  const { lanes } = flow.writer;
  const { truncate, disks } = plan.writing;
  const needsSync = ledger !== undefined || lanes.some(({ sink }) => sink.leftDirectIo);
  const sync = plan.writing.sync === "none" && needsSync ? "fsync" : plan.writing.sync;
  const flush = (): void => {
    if (sync === "none") return;
    watch.enter("flush", -1);
    // dd syncs what it wrote even after a failure.
    const due = lanes.filter((lane: Lane): boolean => lane.ok || plan.rules === "posix");
    for (const lane of due) lane.ok = attempt(watch, (): void => syncOutput(lane.port, sync, watch)) && lane.ok;
  };
  const cuts = whole && truncate === "end";
  if (!cuts || ledger) flush();
  if (whole && ledger) readBack(plan, lanes, ends.readers, ledger, watch);
  if (cuts) eachWorking(lanes, watch, (lane: Lane): void => setLength(lane.port, lane.sink.position(), watch));
  if (cuts) flush();

  dropCaches(flow);
  for (const lane of lanes) {
    if (disks && lane.ok) rescanPartitions(lane.port, watch);
    lane.ok = attempt(watch, (): void => closePort(lane.port, "closeOutput")) && lane.ok;
  }
  attempt(watch, (): void => closePort(source.port, "closeInput"));
}

/** Failures are reported to `watch` as they happen. Only `Interrupted` is thrown. */
export function transfer(plan: Plan, ends: Ends, watch: Watch): Result {
  const { input, buffers } = ends;
  const toWrite = changesLength(plan) ? undefined : bytesToWrite(plan, input);
  const byInput = changesLength(plan) || plan.reading.stride > 1;
  const expected = input.kind === "pipe" ? 0 : Number(toWrite ?? 0n);
  const lanes = ends.outputs.map((port: Port): Lane => new Lane(port, plan, expected, watch));
  const writer = new Writer(lanes, plan, buffers.hold, !byInput, watch);
  const witness = new Witness(plan.checks, watch);
  const write = (at: Address, length: number): void => {
    writer.write(at, length);
    witness.see(at, length);
  };
  const selecting =
    plan.selection && selector(plan.selection, input.name, write, (gap: number): void => writer.skip(gap));
  const stages = chain(plan.stages, selecting ?? passThrough(write), { name: input.name, watch });
  const flow = new Flow(plan, new Source(input, plan, watch), buffers.input, stages, writer, byInput, watch);

  watch.enter("copy", Number((byInput ? bytesToRead(plan, input) : toWrite) ?? -1));
  let whole = false;
  let digests: Digest[] = [];
  try {
    whole = copy(flow, (): number => selecting?.unwanted() ?? 0);
    if (whole) digests = witness.finish();
    const { expect } = plan.checks;
    if (whole && expect) whole = attempt(watch, (): void => checkDigest(input.name, expect, digests));
  } catch (thrown) {
    if (thrown instanceof Interrupted) abandon(flow);
    throw thrown;
  }
  const inputMayHoldMore = flow.source.mayHoldMore(0);
  finish(flow, ends, witness.ledger, whole);
  const outputs = lanes.map((lane: Lane): Delivery => {
    const { name, path } = lane.port;
    return { name, path, bytes: lane.lead + lane.written(), ok: lane.ok && whole, verified: lane.verified };
  });
  return { outputs, digests: digests.slice(0, plan.checks.hashes.length), inputMayHoldMore };
}
