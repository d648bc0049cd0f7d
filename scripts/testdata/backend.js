// The backend that scripts/interop puts behind fastserve's proxy, for replies that the demo routes cannot give.
// Usage: node backend.js LARGE_FILE
"use strict";
const fs = require("node:fs");
const http = require("node:http");

const large = fs.readFileSync(process.argv[2]);
const page = fs.readFileSync(`${__dirname}/page.html`);
const held = [];

const routes = {
  "/": (req, res) => res.setHeader("Content-Type", "text/html; charset=utf-8").end(page),
  "/healthz": (req, res) => res.end("well\n"),
  // Like Django, it reads no more of a form than Content-Length declares.
  "/form": async (req, res) => res.end(Buffer.concat(await req.toArray()).subarray(0, req.headers["content-length"] ?? 0)),
  "/large": (req, res) => res.end(large),
  "/image": (req, res) => res.setHeader("Content-Type", "image/svg+xml").end('<svg xmlns="http://www.w3.org/2000/svg" width="1" height="1"/>'),
  "/echo": async (req, res) => res.end(Buffer.concat(await req.toArray())),
  "/client": (req, res) => res.end(`${req.headers["x-forwarded-for"]}\n`),
  // Answers without waiting for the upload.
  "/early": (req, res) => res.writeHead(403).end("refused early\n"),
  // Sends the large file, and then the request's X-Sum trailer as its own.
  "/trailers": async (req, res) => {
    await req.toArray();
    res.setHeader("Trailer", "X-Sum").write(large);
    res.addTrailers({ "X-Sum": req.trailers["x-sum"] ?? "none" });
    res.end();
  },
  // A request for /hold gets the large file once /release is requested, so that no check depends on timing.
  "/hold": (req, res) => held.push(res),
  "/held": (req, res) => res.end(`${held.length}\n`),
  "/release": (req, res) => {
    held.splice(0).forEach((waiting) => waiting.end(large));
    res.end();
  },
};

const server = http.createServer({ keepAliveTimeout: 0 }, async (req, res) => {
  try {
    await (routes[req.url.split("?")[0]] ?? (() => res.writeHead(404).end()))(req, res);
  } catch (error) {
    res.destroy(error);
  }
});
// The same lines as fastserve logs, which scripts/lib.sh waits for.
server.listen(0, "127.0.0.1", () => console.log(`msg=listening address=http://127.0.0.1:${server.address().port}\nmsg=started`));
