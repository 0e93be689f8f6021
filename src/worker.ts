/** What every other thread runs: it is sent one job, and serves it. */

import { sleep } from "../ffi/io.ts";
import { serveWriteBehind, type WriteBehindJob } from "./endpoint/behind.ts";
import { type RelayJob, serveRelay } from "./engine/relay.ts";
import { serveWatch, type WatchJob } from "./report/watcher.ts";
import { type DigestJob, serveDigest } from "./stage/digest.ts";

declare const self: Worker;

self.onmessage = ({ data: job }: MessageEvent<WatchJob | RelayJob | WriteBehindJob | DigestJob>): void => {
  if (job.kind === "watch") serveWatch(job);
  else if (job.kind === "relay") serveRelay(job);
  else if (job.kind === "writeBehind") serveWriteBehind(job);
  else serveDigest(job);
  // Bun unblocks every signal on a thread that goes back to its event loop, and one sent to dj would then kill it.
  for (;;) sleep(-1);
};
