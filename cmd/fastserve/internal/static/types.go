package static

import (
	"net/http"
	"path"
	"strings"
)

// contentTypeOf goes by the extension, or else by the first bytes. Package mime
// would read the host's tables, which differ, and which an empty image lacks.
func contentTypeOf(f file) string {
	if known, ok := contentTypes[strings.ToLower(path.Ext(f.name))]; ok {
		return known
	}
	var start [512]byte
	n, _ := f.ReadAt(start[:], 0) // a short file has fewer
	return http.DetectContentType(start[:n])
}

const utf8 = "; charset=utf-8"

var contentTypes = map[string]string{
	// Pages, scripts and data.
	".html": "text/html" + utf8, ".htm": "text/html" + utf8,
	".css": "text/css" + utf8,
	".js":  "text/javascript" + utf8, ".mjs": "text/javascript" + utf8, ".cjs": "text/javascript" + utf8,
	".txt": "text/plain" + utf8, ".text": "text/plain" + utf8, ".log": "text/plain" + utf8,
	".md": "text/markdown" + utf8, ".markdown": "text/markdown" + utf8,
	".csv": "text/csv" + utf8,
	".tsv": "text/tab-separated-values" + utf8,
	".ics": "text/calendar" + utf8,
	".vcf": "text/vcard" + utf8,
	".xml": "text/xml" + utf8,
	".xsl": "application/xslt+xml", ".xslt": "application/xslt+xml",
	".xhtml": "application/xhtml+xml",
	".rss":   "application/rss+xml",
	".atom":  "application/atom+xml",
	".json":  "application/json", ".map": "application/json",
	".jsonld":      "application/ld+json",
	".geojson":     "application/geo+json",
	".webmanifest": "application/manifest+json",
	".yaml":        "application/yaml", ".yml": "application/yaml",
	".toml": "application/toml",
	".wasm": "application/wasm",

	// Images and models.
	".png":  "image/png",
	".apng": "image/apng",
	".jpg":  "image/jpeg", ".jpeg": "image/jpeg", ".jfif": "image/jpeg",
	".gif":  "image/gif",
	".webp": "image/webp",
	".avif": "image/avif",
	".jxl":  "image/jxl",
	".heic": "image/heic",
	".heif": "image/heif",
	".svg":  "image/svg+xml",
	".ico":  "image/vnd.microsoft.icon",
	".bmp":  "image/bmp",
	".tif":  "image/tiff", ".tiff": "image/tiff",
	".gltf": "model/gltf+json",
	".glb":  "model/gltf-binary",
	".usdz": "model/vnd.usdz+zip",

	// Fonts.
	".woff":  "font/woff",
	".woff2": "font/woff2",
	".ttf":   "font/ttf",
	".otf":   "font/otf",
	".ttc":   "font/collection",
	".eot":   "application/vnd.ms-fontobject",

	// Sound and video.
	".mp3": "audio/mpeg",
	".m4a": "audio/mp4",
	".aac": "audio/aac",
	".ogg": "audio/ogg", ".oga": "audio/ogg", ".opus": "audio/ogg",
	".flac": "audio/flac",
	".wav":  "audio/wav",
	".weba": "audio/webm",
	".mid":  "audio/midi", ".midi": "audio/midi",
	".m3u": "audio/mpegurl",
	".mp4": "video/mp4", ".m4v": "video/mp4",
	".m4s":  "video/iso.segment",
	".webm": "video/webm",
	".ogv":  "video/ogg",
	".mov":  "video/quicktime",
	".mkv":  "video/matroska",
	".avi":  "video/x-msvideo",
	".mpg":  "video/mpeg", ".mpeg": "video/mpeg",
	".3gp": "video/3gpp",
	".ts":  "video/mp2t", ".m2ts": "video/mp2t",
	".m3u8": "application/vnd.apple.mpegurl",
	".mpd":  "application/dash+xml",
	".vtt":  "text/vtt" + utf8,
	".srt":  "application/x-subrip",

	// Documents.
	".pdf":  "application/pdf",
	".epub": "application/epub+zip",
	".rtf":  "application/rtf",
	".doc":  "application/msword",
	".xls":  "application/vnd.ms-excel",
	".ppt":  "application/vnd.ms-powerpoint",
	".docx": "application/vnd.openxmlformats-officedocument.wordprocessingml.document",
	".xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
	".pptx": "application/vnd.openxmlformats-officedocument.presentationml.presentation",
	".odt":  "application/vnd.oasis.opendocument.text",
	".ods":  "application/vnd.oasis.opendocument.spreadsheet",
	".odp":  "application/vnd.oasis.opendocument.presentation",

	// Archives and packages.
	".zip": "application/zip",
	".gz":  "application/gzip", ".tgz": "application/gzip",
	".bz2": "application/x-bzip2",
	".xz":  "application/x-xz",
	".zst": "application/zstd",
	".tar": "application/x-tar",
	".7z":  "application/x-7z-compressed",
	".rar": "application/vnd.rar",
	".jar": "application/java-archive",
	".apk": "application/vnd.android.package-archive",
	".deb": "application/vnd.debian.binary-package",
	".rpm": "application/x-rpm",
	".bin": "application/octet-stream", ".br": "application/octet-stream", ".exe": "application/octet-stream", ".dmg": "application/octet-stream", ".iso": "application/octet-stream",
}
