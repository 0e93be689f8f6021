/** The one reporter: hears what happens during a run, says it in the run's dialect, and picks the exit status. */
import { PIPE_BUF, POLLOUT, SIGUSR1 } from "../../ffi/constants.ts";
import { exitOnCrash } from "../../ffi/crash.ts";
import { unlink } from "../../ffi/files.ts";
import { hasMemoryLimit, poll, sleep } from "../../ffi/io.ts";
import { awaitSignal, blockOnly, ignoreSignal, unblockSignals } from "../../ffi/signals.ts";
import { Failure, Interrupted, Status } from "../failure.ts";
import type { Voice } from "../plan.ts";
import {
  emptyTally,
  type Notice,
  type Phase,
  type Picture,
  type Result,
  type Tally,
  type Watch,
} from "../tally.ts";
import { requireThreadsAlive, spawn, throwIfThreadFailed } from "../thread/spawn.ts";
import { KiB, now } from "../units.ts";
import { Board, FINISHED, FRESH, MAIN_THREAD, STOP } from "./board.ts";
import { type Moment, type Statement, secondsSince } from "./dialect.ts";
import { Screen } from "./screen.ts";
import { signalsToAnswer } from "./signals.ts";
import { STDERR } from "./terminal.ts";
import type { WatchJob } from "./watcher.ts";

/** A run within both of these, none of whose calls would block, is over before a watcher could be up. */
const SHORT_RUN_CALLS = 32;
const SHORT_RUN_BYTES: number = 1024 * KiB;

/** Within the time that the watcher gives the main thread to stop. */
const LAST_WRITES_MS = 120;

const DD_PROGRESS_MS = 1000;

export interface Exit {
  readonly status: number;
  /** The signal to die by instead, or 0. */
  readonly signal: number;
}

export class Reporter implements Watch {
  readonly tally: Tally = emptyTally();
  result: Result | undefined;
  summary: Statement | undefined;
  private readonly failures: Failure[] = [];
  private readonly board: Board = new Board();
  private readonly screen: Screen;
  private picture: Picture | undefined;
  private signals: readonly number[] = [];
  private discard: readonly string[] = [];
  private watched = false;
  private pollsSignals = false;
  private lenientUntil = 0;
  private checkpoints = 0;
  private calls = 0;
  private bytes = 0;
  private readonly drawsAfterRecords: boolean;
  private drawnAt = 0;
  /** How the latest phase that has figures to show ended. */
  private lastMeasured: Moment | undefined;

  constructor(readonly voice: Voice) {
    this.screen = new Screen(voice, this.board, false);
    this.drawsAfterRecords = voice.progress && voice.style === "dd";
  }

  /**
   * From here on, signals wait for dj to answer them. Call it while there is still only one thread, so that every
   * later one inherits the mask. `discard` names temporary files that must not outlive the run.
   */
  holdSignals(discard: readonly string[] = []): void {
    this.signals = signalsToAnswer(this.voice, discard.length > 0);
    this.discard = discard;
    // Whatever else was inherited as blocked is not: dj and its runtime wake their own threads with signals.
    blockOnly(this.signals);
    if (this.voice.progress) this.mayBlock();
  }

  mayBlock(): void {
    if (this.watched) return;
    this.watched = true;
    this.publish();
    const { voice, signals, discard } = this;
    // Under a limit, lack of memory is what makes the runtime abort.
    if (hasMemoryLimit()) exitOnCrash(voice.style === "dd" ? 1 : Status.system, "out of memory", discard);
    else if (discard.length > 0) exitOnCrash(Status.bug, "internal error: crashed", discard);
    const job: WatchJob = { kind: "watch", board: this.board.memory, voice, signals, discard };
    if (spawn(job)) return;
    // Without a watcher, signals simply kill, unless that would leave files behind.
    if (discard.length === 0) this.releaseSignals();
    else this.pollsSignals = true;
  }

  beforeCall(fd: number, events: number, length: number): void {
    if (this.watched) return;
    this.bytes += Math.min(length, SHORT_RUN_BYTES / 4);
    const long = ++this.calls > SHORT_RUN_CALLS || this.bytes > SHORT_RUN_BYTES || length > SHORT_RUN_BYTES;
    // A pipe that polls as writable has room for PIPE_BUF bytes, and maybe no more.
    if (long || (events === POLLOUT && length > PIPE_BUF) || poll(fd, events, 0) !== 1) this.mayBlock();
  }

  checkpoint(): void {
    // Stepping over holes or decompressing can go on for long without a read or a write.
    if (!this.watched && ++this.checkpoints > 4 * SHORT_RUN_CALLS) this.mayBlock();
    const signal = this.pollsSignals ? awaitSignal(this.signals, 0) : 0;
    if (signal > 0 && signal !== SIGUSR1) Atomics.store(this.board.flags, STOP, signal);
    if (Atomics.load(this.board.flags, STOP) !== 0 && now() > this.lenientUntil) throw new Interrupted();
    throwIfThreadFailed();
  }

  betweenRecords(): void {
    this.checkpoint();
    if (!this.drawsAfterRecords || now() - (this.drawnAt || this.tally.startedAt) < DD_PROGRESS_MS) return;
    this.drawnAt = now();
    Atomics.store(this.board.flags, FRESH, 1);
    this.screen.draw(this.moment());
  }

  allowLastWrites(): void {
    this.lenientUntil = now() + LAST_WRITES_MS;
  }

  /** After a signal, keeps the watcher from ending the run while something that matters is saved. */
  linger(): void {
    while (!this.board.claimEnding(MAIN_THREAD)) sleep(-1);
  }

  publish(): void {
    if (this.watched) this.board.post(this.tally);
  }

  paint(picture: Picture): void {
    this.picture = picture;
    this.board.postPicture(picture);
  }

  enter(phase: Phase, total: number): void {
    const { tally } = this;
    const marks = this.voice.progress && (this.voice.style === "json" || this.screen.isLive());
    if (marks && tally.phase !== "idle" && tally.phase !== "open") this.screen.draw(this.moment());
    if (marks && tally.phase !== "flush") this.lastMeasured = { ...this.moment(), tally: { ...tally } };
    Object.assign(tally, { phase, total, done: 0, phaseStartedAt: now() });
    if (phase !== "open" && phase !== "check") tally.startedAt ||= tally.phaseStartedAt;
    this.publish();
    if (marks && phase !== "open") this.screen.draw(this.moment());
  }

  notice(notice: Notice): void {
    this.say(this.screen.dialect.notice(notice, this.tally));
  }

  /** Says something that is neither a notice nor a failure, at any level. */
  state(event: string, statement: Statement): void {
    this.say(this.screen.dialect.statement(event, statement));
  }

  fail(failure: Failure): void {
    this.failures.push(failure);
    this.say(this.screen.dialect.failure(failure));
  }

  /** A run in which a thread has died is no success, even if nothing came to wait for that thread. */
  requireThreads(): void {
    if (this.watched && this.succeeding()) requireThreadsAlive();
  }

  succeeding(): boolean {
    return this.failures.length === 0;
  }

  /** Prints the ending. `interrupted` says whether a signal cut the run short, rather than just following it. */
  finish(interrupted: boolean): Exit {
    const { tally, failures, result, summary, screen, voice } = this;
    this.linger();
    for (const path of this.discard) unlink(path);
    const signal = interrupted ? Atomics.load(this.board.flags, STOP) : 0;
    const finished = !interrupted && (this.succeeding() || this.picture !== undefined);
    if (finished && voice.progress && voice.style !== "dd" && tally.startedAt > 0) {
      const measured = screen.isLive() && tally.phase === "flush" ? this.lastMeasured : undefined;
      if (measured?.tally.phase !== "idle") screen.keep(measured ?? this.moment());
    }
    const ending = screen.dialect.ending({ tally, failures, signal, result, summary });
    this.beforeSaying(ending);
    screen.end(ending);
    const promised = voice.style === "dd" || voice.style === "json" || (result?.digests.length ?? 0) > 0;
    if (screen.lost && promised) failures.push(new Failure(Status.io, "<stderr>", "could not be written"));
    Atomics.store(this.board.flags, FINISHED, 1);
    // A signal that came too late to stop anything still decides how dj ends.
    this.releaseSignals();
    return { status: screen.dialect.status(failures), signal: Atomics.load(this.board.flags, STOP) };
  }

  private releaseSignals(): void {
    if (this.signals.includes(SIGUSR1)) ignoreSignal(SIGUSR1);
    unblockSignals(this.signals);
  }

  private beforeSaying(text: string): void {
    if (text !== "" && this.signals.length > 0) this.beforeCall(STDERR, POLLOUT, text.length);
  }

  private say(text: string): void {
    this.beforeSaying(text);
    this.screen.say(text);
  }

  private moment(): Moment {
    const seconds = secondsSince(this.tally.phaseStartedAt);
    return { tally: this.tally, picture: this.picture, rate: seconds > 0 ? this.tally.done / seconds : 0 };
  }
}
