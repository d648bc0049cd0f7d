//go:build !purego

#include "textflag.h"

#define SIXTEEN(name, eight) \
	DATA  name<>+0(SB)/8, $eight; \
	DATA  name<>+8(SB)/8, $eight; \
	GLOBL name<>(SB), RODATA|NOPTR, $16

SIXTEEN(lastControl, 0x1f1f1f1f1f1f1f1f)
SIXTEEN(del, 0x7f7f7f7f7f7f7f7f)
SIXTEEN(caseBit, 0x2020202020202020)
SIXTEEN(dash, 0x2d2d2d2d2d2d2d2d)
SIXTEEN(afterZ, 0x9a9a9a9a9a9a9a9a)

// Sixteen full bytes and sixteen empty ones, of which a block masks the first n bytes of another.
DATA  live<>+0(SB)/8, $-1
DATA  live<>+8(SB)/8, $-1
GLOBL live<>(SB), RODATA|NOPTR, $32

// CONTROLS sets a bit of BX for each control byte or DEL in X0, and the flags by BX. A
// control byte does not raise the maximum. It needs lastControl in X2 and del in X3.
#define CONTROLS \
	MOVO     X0, X1; \
	PMAXUB   X2, X0; \
	PCMPEQB  X2, X0; \
	PCMPEQB  X3, X1; \
	POR      X1, X0; \
	PMOVMSKB X0, BX; \
	TESTL    BX, BX

// LETTERS fills X1 where X0 has a letter. Adding 0x1f to the small letters makes them
// the 26 lowest signed bytes. It needs lastControl in X2 and caseBit in X4.
#define LETTERS \
	MOVO    X0, X5; \
	POR     X4, X5; \
	PADDB   X2, X5; \
	MOVOU   afterZ<>(SB), X1; \
	PCMPGTB X5, X1

// func IndexControl(b []byte) int
TEXT ·IndexControl(SB), NOSPLIT, $0-32
	MOVQ  b_base+0(FP), SI
	MOVQ  b_len+8(FP), CX
	XORL  AX, AX
	MOVQ  CX, DX
	SUBQ  $16, DX              // where the last block begins
	JL    byte
	MOVOU lastControl<>(SB), X2
	MOVOU del<>(SB), X3

block:
	MOVOU (SI)(AX*1), X0
	CONTROLS
	JNZ   found
	ADDQ  $16, AX
	CMPQ  AX, DX
	JLE   block
	CMPQ  AX, CX
	JGE   done
	MOVQ  DX, AX               // the last block overlaps, so nothing past b is read
	JMP   block

byte:
	CMPQ AX, CX
	JGE  done
	CMPB (SI)(AX*1), $0x20
	JB   done
	CMPB (SI)(AX*1), $0x7f
	JE   done
	INCQ AX
	JMP  byte

found:
	BSFL BX, BX
	ADDQ BX, AX

done:
	MOVQ AX, ret+24(FP)
	RET

// func Field(b []byte) (colon, end int, capitalised bool)
TEXT ·Field(SB), NOSPLIT, $0-41
	MOVQ  b_base+0(FP), SI
	MOVQ  b_len+8(FP), R8
	MOVQ  b_cap+16(FP), DX
	SUBQ  $16, DX
	CMPQ  DX, R8
	CMOVQGT R8, DX             // the last place where a block may begin
	MOVOU lastControl<>(SB), X2
	MOVOU del<>(SB), X3
	MOVOU caseBit<>(SB), X4
	MOVOU dash<>(SB), X6
	XORL  DI, DI               // the block's place, and then the colon's
	MOVL  $1, R9               // the bytes that begin a word
	XORL  R10, R10             // the letters that are in the wrong case

name:
	CMPQ     DI, DX
	JGT      other
	MOVOU    (SI)(DI*1), X0
	LETTERS
	PMOVMSKB X1, AX
	MOVO     X0, X5
	PCMPEQB  X6, X5
	PMOVMSKB X5, BX            // dashes
	PSLLW    $2, X0
	PMOVMSKB X0, CX            // case bits
	LEAL     (R9)(BX*2), R9
	XORL     R9, CX
	NOTL     CX
	ANDL     AX, CX            // small where a word begins, or a capital elsewhere
	SHRL     $16, R9
	ORL      BX, AX
	LEAL     1(AX), BX         // its lowest bit is the first byte that is not of the name
	XORL     BX, AX
	ANDL     AX, CX
	ORL      CX, R10
	BSFL     BX, BX
	ADDQ     BX, DI
	CMPL     BX, $16
	JE       name
	MOVQ     DI, AX

value:
	CMPQ  AX, DX
	JGT   other
	MOVOU (SI)(AX*1), X0
	ADDQ  $16, AX
	CONTROLS
	JZ    value
	BSFL  BX, BX
	LEAQ  -16(AX)(BX*1), AX

	// With the line's end inside b, so is every byte that these tests read.
	LEAQ  2(AX), BX
	CMPQ  BX, R8
	JGT   other
	TESTQ DI, DI
	JZ    other
	CMPW  (SI)(DI*1), $0x203a  // ": "
	JNE   other
	CMPW  (SI)(AX*1), $0x0a0d  // CRLF
	JNE   other
	CMPB  2(SI)(DI*1), $0x20
	JE    other
	CMPB  -1(SI)(AX*1), $0x20
	JE    other
	MOVQ  DI, colon+24(FP)
	MOVQ  AX, end+32(FP)
	TESTL R10, R10
	SETEQ capitalised+40(FP)
	RET

other:
	MOVQ $0, colon+24(FP)
	MOVQ $0, end+32(FP)
	MOVB $0, capitalised+40(FP)
	RET

// func capitaliseBlocks(name []byte) (wasSmall bool)
TEXT ·capitaliseBlocks(SB), NOSPLIT, $0-25
	MOVQ  name_base+0(FP), SI
	MOVQ  name_len+8(FP), CX
	MOVOU lastControl<>(SB), X2
	MOVOU caseBit<>(SB), X4
	MOVOU dash<>(SB), X6
	MOVQ  $0xff, AX
	MOVQ  AX, X7               // whether the block's first byte begins a word
	XORL  DX, DX               // the bytes that are neither small letters nor dashes
	LEAQ  live<>+16(SB), DI

block:
	MOVL     $16, AX
	CMPQ     CX, AX
	CMOVQLT  CX, AX
	NEGQ     AX
	MOVOU    (DI)(AX*1), X3    // the bytes of the block that are in the name
	MOVOU    (SI), X0
	LETTERS
	PAND     X3, X1
	PAND     X4, X1            // the case bits of the name's letters
	MOVO     X0, X5
	PCMPEQB  X6, X5            // dashes
	MOVO     X1, X8
	PAND     X0, X8
	PSLLW    $2, X8
	POR      X5, X8
	PANDN    X3, X8
	PMOVMSKB X8, AX
	ORL      AX, DX
	MOVO     X5, X8
	PSLLO    $1, X8
	POR      X7, X8            // the bytes that begin a word
	PAND     X1, X8
	POR      X1, X0
	PXOR     X8, X0
	MOVOU    X0, (SI)
	PSRLO    $15, X5
	MOVO     X5, X7
	ADDQ     $16, SI
	SUBQ     $16, CX
	JGT      block
	TESTL    DX, DX
	SETEQ    wasSmall+24(FP)
	RET
