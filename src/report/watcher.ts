/**
 * The thread that takes signals and draws progress. A copy never returns to the event loop and may sit in one call
 * for minutes, so neither can be left to the main thread. The signals are blocked everywhere and fetched here, which
 * is why a storm of them cannot shorten a read.
 */
import { SIGURG, SIGUSR1 } from "../../ffi/constants.ts";
import { unlink } from "../../ffi/files.ts";
import { awaitSignal, dieBy, interruptMainThread } from "../../ffi/signals.ts";
import type { Voice } from "../plan.ts";
import type { Tally } from "../tally.ts";
import { now } from "../units.ts";
import { Board, FINISHED, FRESH, STOP, WATCHER } from "./board.ts";
import { Screen } from "./screen.ts";

export interface WatchJob {
  readonly kind: "watch";
  readonly board: SharedArrayBuffer;
  readonly voice: Voice;
  readonly signals: readonly number[];
  /** Files to remove if the run does not get to do that itself. */
  readonly discard: readonly string[];
}

const LIVE_TICK_MS = 200;
const TICK_MS = 1000;
const RATE_WINDOW_MS = 5000;
/** A signal that lands just before the main thread blocks wakes nothing, so it is sent again and again. */
const NUDGE_MS = 5;
/** How long the main thread has to stop by itself, out of the 250 ms that dj promises. */
const GRACE_MS = 170;

/** Gives a function that says how fast the last few seconds of the present phase went. */
function rateMeter(): (tally: Tally) => number {
  let phaseStartedAt = 0;
  let samples: { at: number; done: number }[] = [];
  return (tally: Tally): number => {
    if (tally.phaseStartedAt !== phaseStartedAt) samples = [{ at: tally.phaseStartedAt, done: 0 }];
    phaseStartedAt = tally.phaseStartedAt;
    const latest = { at: now(), done: tally.done };
    const oldest = samples[0] ?? latest;
    samples = [...samples.filter(({ at }): boolean => latest.at - at < RATE_WINDOW_MS), latest];
    return latest.at > oldest.at ? (Math.max(0, latest.done - oldest.done) * 1000) / (latest.at - oldest.at) : 0;
  };
}

/** Asks the main thread to stop, so that the figures are exact. If it is stuck in the kernel, ends the run for it. */
function stop(signal: number, job: WatchJob, board: Board, screen: Screen): never {
  const stopping = job.signals.filter((other: number): boolean => other !== SIGUSR1);
  // dd promises exact figures and no time, so it waits for its call however long that takes.
  const deadline = now() + GRACE_MS;
  const takesOver = job.voice.style !== "dd";
  const removeFiles = (): void => {
    for (const path of job.discard) unlink(path);
  };
  Atomics.store(board.flags, STOP, signal);
  for (;;) {
    const overdue = now() > deadline;
    if (Atomics.load(board.flags, FINISHED) !== 0) dieBy(signal);
    if (overdue && takesOver && board.claimEnding(WATCHER)) break;
    if (!overdue || !takesOver) interruptMainThread(SIGURG);
    // Whatever the main thread is still saving, a second signal does not wait for it.
    if (awaitSignal(stopping, NUDGE_MS) > 0 && overdue) {
      removeFiles();
      dieBy(signal);
    }
  }
  removeFiles();
  const { tally } = board.snapshot();
  screen.end(screen.dialect.ending({ tally, failures: [], signal, result: undefined, summary: undefined }));
  dieBy(signal);
}

export function serveWatch(job: WatchJob): never {
  const board = new Board(job.board);
  const screen = new Screen(job.voice, board, true);
  const meter = rateMeter();
  const tick = job.voice.progress && screen.isLive() ? LIVE_TICK_MS : TICK_MS;
  for (let due = now() + tick; ; ) {
    const signal = awaitSignal(job.signals, Math.max(0, due - now()));
    if (signal > 0 && signal !== SIGUSR1) stop(signal, job, board, screen);
    const snapshot = board.snapshot();
    if (signal === SIGUSR1) screen.say(screen.dialect.statistics(snapshot.tally));
    if (now() < due) continue;
    due = now() + tick;
    const fresh = Atomics.exchange(board.flags, FRESH, 0) !== 0;
    if (job.voice.progress && !fresh && snapshot.tally.phase !== "idle")
      screen.draw({ ...snapshot, rate: meter(snapshot.tally) });
  }
}
