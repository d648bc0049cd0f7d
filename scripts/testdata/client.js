// Node's HTTP/2 client for scripts/interop. It takes the same arguments and prints the same lines as client.go.
"use strict";
const fs = require("node:fs");
const http2 = require("node:http2");
const { parseArgs } = require("node:util");

const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: { data: { type: "string" }, trailer: { type: "string" }, tight: { type: "boolean" }, load: { type: "string" } },
});
const url = new URL(positionals[0]);

let session;
let connections = 0;

function connect() {
  if (!session || session.closed || session.destroyed) {
    const settings = flags.tight ? { headerTableSize: 0, initialWindowSize: 4096 } : {};
    // An unsent upload counts toward maxSessionMemory, in MB, beyond which Node drops the reply's head.
    session = http2.connect(url.origin, { ca: fs.readFileSync("cert.pem"), settings, maxSessionMemory: 100 });
    session.on("error", () => {}); // its streams report it
    connections++;
  }
  return session;
}

// send resolves with a whole reply, even if the server wanted no more of the upload.
function send(body) {
  return new Promise((resolve, reject) => {
    const head = { ":path": url.pathname + url.search, ":method": body ? "POST" : "GET" };
    if (flags.trailer) head.trailer = "x-sum";
    else if (body) head["content-length"] = body.length;
    const stream = connect().request(head, { waitForTrailers: Boolean(flags.trailer) });
    const reply = { chunks: [], trailers: {} };
    stream.on("wantTrailers", () => stream.sendTrailers({ "x-sum": flags.trailer }));
    stream.on("response", (fields) => (reply.status = fields[":status"]));
    stream.on("data", (chunk) => reply.chunks.push(chunk));
    stream.on("trailers", (fields) => (reply.trailers = fields));
    stream.on("error", (error) => reject(Object.assign(error, { refused: stream.rstCode === http2.constants.NGHTTP2_REFUSED_STREAM })));
    stream.on("end", () => reply.status && resolve({ ...reply, body: Buffer.concat(reply.chunks) }));
    stream.on("close", () => reject(new Error(`the stream closed with code ${stream.rstCode}`)));
    stream.end(body);
  });
}

async function once() {
  const reply = await send(flags.data && fs.readFileSync(flags.data));
  await new Promise((resolve) => process.stdout.write(reply.body, resolve));
  console.error(`status ${reply.status}, ${reply.body.length} bytes, trailer ${reply.trailers["x-sum"] ?? ""}`);
}

async function load(total) {
  let started = 0;
  const worker = async () => {
    while (started < total) {
      const body = Buffer.from(`request ${started++}`);
      // A refused stream was not processed, so it is safe to send again (RFC 9113, section 8.7).
      const attempt = () => send(body).catch((error) => (error.refused ? attempt() : Promise.reject(error)));
      const reply = await attempt();
      if (!reply.body.equals(body)) throw new Error(`${body}: status ${reply.status}, body ${reply.body}`);
    }
  };
  await Promise.all(Array.from({ length: 8 }, worker));
  console.log(`${total} answered on ${connections} connections`);
}

(flags.load ? load(Number(flags.load)) : once()).then(() => process.exit(0));
