/** What every other thread runs: it is sent one job, and serves it. */
import { serveWriteBehind, type WriteBehindJob } from "./endpoint/behind.ts";
import { type RelayJob, serveRelay } from "./engine/relay.ts";
import { serveWatch, type WatchJob } from "./report/watcher.ts";
import { type DigestJob, serveDigest } from "./stage/digest.ts";
import { type Message, runThread } from "./thread/spawn.ts";

declare const self: Worker;

type AnyJob = WatchJob | RelayJob | WriteBehindJob | DigestJob;

function serve(job: AnyJob): void {
  if (job.kind === "watch") serveWatch(job);
  else if (job.kind === "relay") serveRelay(job);
  else if (job.kind === "writeBehind") serveWriteBehind(job);
  else serveDigest(job);
}

self.onmessage = ({ data }: MessageEvent<Message<AnyJob>>): void => runThread(data, serve);
